"""Finds the matrix inside compressed files and archives, without writing to disk."""

from __future__ import annotations

import contextlib
import importlib
import io
import itertools
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from dask_cpcode._command.files import limits

_MOST_LAYERS, _MOST_MEMBERS = 4, 10_000
_BLOCK = 2**20
#: By the bytes that a file starts with: the modules that can open it, best first.
_COMPRESSIONS = {
    b"\x1f\x8b": ["gzip"],
    b"BZh": ["bz2"],
    b"\xfd7zXZ\0": ["lzma"],
    b"]\0\0": ["lzma"],
    b"\x28\xb5\x2f\xfd": ["compression.zstd", "pyarrow", "backports.zstd"],
    b"\x04\x22\x4d\x18": ["lz4.frame"],
}
_PACKAGES = {"backports.zstd": "backports.zstd", "lz4.frame": "lz4"}
_UNSUPPORTED = {b"7z\xbc\xaf": "7z", b"Rar!": "RAR", b"\x1f\x9d": "compress (.Z)"}
#: The names of members that are surely matrices, and then of those that may be.
_MATRIX_NAMES = [
    re.compile(rf"(.*)\.(?:{suffixes})(?:\.(?:gz|bz2|xz|lzma|zst|lz4))?", re.IGNORECASE)
    for suffixes in ("mtx|mm|npy|npz|mat|hb|rb|rua", "csv|tsv", "txt|dat")
]


@dataclass(frozen=True)
class Content:
    """Bytes that can be read from their start any number of times."""

    name: str
    size: int
    open: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
    #: The size of the file on disk that they come from.
    packed: int
    #: That file, if they are all of it, as it is.
    path: Path | None = None

    @classmethod
    def of_file(cls, path: Path) -> Content:
        with path.open("rb") as file:
            if not file.seekable():  # A pipe can be read only once.
                data = file.read()
                return cls(path.name, len(data), lambda: io.BytesIO(data), len(data))
        size = path.stat().st_size
        return cls(path.name, size, lambda: path.open("rb"), size, path)

    @cached_property
    def start(self) -> bytes:
        with self.open() as stream:
            return stream.read(1024)

    def seekable(self) -> IO[bytes]:
        if self.path is not None:
            return self.path.open("rb")
        limits.check_memory(self.size)
        with self.open() as stream:
            return io.BytesIO(stream.read())

    def part(
        self, name: str, size: int, open: Callable[[], Iterator[IO[bytes]]]
    ) -> Content:
        limits.check_unpacked(size, self.packed)
        opener = contextlib.contextmanager(open)
        return replace(self, name=name, size=size, open=opener, path=None)


def unpack(content: Content) -> Content:
    """The matrix's own file. A .npz file is one, although it is a zip archive too."""
    for _ in range(_MOST_LAYERS + 1):
        inner = _decompressed(content) or _from_tar(content) or _from_zip(content)
        if inner is None:
            return content
        content = inner
    raise ValueError(f"it is packed more than {_MOST_LAYERS} times; unpack it first")


def is_zip(content: Content) -> bool:
    return content.start.startswith((b"PK\3\4", b"PK\5\6"))


def _decompressed(content: Content) -> Content | None:
    for magic, kind in _UNSUPPORTED.items():
        if content.start.startswith(magic):
            raise ValueError(f"it is packed with {kind}; unpack it first")
    magic = next(filter(content.start.startswith, _COMPRESSIONS), b"")
    if not magic:
        return None
    decompress = _decompressor(_COMPRESSIONS[magic])

    def open() -> Iterator[IO[bytes]]:
        with content.open() as packed, decompress(packed) as stream:
            yield stream

    # No header can be trusted for the size. This pass keeps nothing, and it reaches
    # the checksum at the end, which a parser might not.
    size = 0
    with content.part(content.name, 0, open).open() as stream:
        while block := stream.read(_BLOCK):
            size += len(block)
            limits.check_unpacked(size, content.packed)
    return content.part(content.name, size, open)


def _decompressor(modules: Sequence[str]) -> Callable[[IO[bytes]], Any]:
    for name in modules:
        try:
            module = importlib.import_module(name)
        except ImportError:
            continue
        if name == "pyarrow":
            return partial(module.CompressedInputStream, compression="zstd")
        return module.open
    install = f", or pip install {_PACKAGES[name]}" if name in _PACKAGES else ""
    raise ValueError(f"its compression needs {name}; unpack it first{install}")


def _from_tar(content: Content) -> Content | None:
    if content.start[257:262] != b"ustar":
        return None

    def files(archive: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
        for count, member in enumerate(archive):
            if count == _MOST_MEMBERS:
                raise ValueError(f"it holds over {count:,} files; unpack the matrix")
            if member.isfile():
                yield member

    with content.open() as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
        members = list(files(archive))
    index = _choose([member.name for member in members])

    def open() -> Iterator[IO[bytes]]:
        with content.open() as stream, tarfile.open(fileobj=stream, mode="r|") as tar:
            file = tar.extractfile(next(itertools.islice(files(tar), index, None)))
            assert file is not None
            yield file

    return content.part(members[index].name, members[index].size, open)


def _from_zip(content: Content) -> Content | None:
    if not is_zip(content):
        return None
    with content.seekable() as file, zipfile.ZipFile(file) as archive:
        members = [m for m in archive.infolist() if not m.is_dir()]
    names = [member.filename for member in members]
    if all(name.endswith(".npy") and "/" not in name for name in names):
        return None
    member = members[_choose(names)]
    if member.flag_bits & 1:
        raise ValueError("it is locked with a password; unpack it first")

    def open() -> Iterator[IO[bytes]]:
        with content.seekable() as file, zipfile.ZipFile(file) as archive:
            yield archive.open(member)

    return content.part(member.filename, member.file_size, open)


def _choose(names: Sequence[str]) -> int:
    """Which of an archive's files is the matrix."""
    paths = {
        index: path
        for index, path in enumerate(map(PurePosixPath, names))
        if not path.name.startswith(".")  # macOS adds ._name for each file.
    }
    stems = {index: path.name for index, path in paths.items()}
    for pattern in _MATRIX_NAMES:
        matches = {index: pattern.fullmatch(path.name) for index, path in paths.items()}
        if any(matches.values()):
            stems = {index: match[1] for index, match in matches.items() if match}
            break
    # SuiteSparse has name/name.mtx beside name/name_b.mtx and others.
    main = [index for index, stem in stems.items() if stem == paths[index].parent.name]
    found = main or list(stems)
    if not found:
        raise ValueError("it is an archive with no files")
    if len(found) > 1:
        raise ValueError(
            f"it holds {len(found)} files that may be the matrix, "
            f"{[names[index] for index in found]!r:.200}; unpack the one that you want"
        )
    return found[0]
