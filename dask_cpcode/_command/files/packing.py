"""Finds the matrix inside compressed files and archives, without writing to disk."""

from __future__ import annotations

import contextlib
import importlib
import io
import itertools
import re
import tarfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, cast

from dask_cpcode._command.files import limits

ZIP = b"PK\3\4", b"PK\5\6"
_MOST_LAYERS, _MOST_MEMBERS = 4, 10_000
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


class Content(NamedTuple):
    """An open file that can seek, wherever its bytes come from."""

    name: str
    file: IO[bytes]
    size: int
    #: The size of the file on disk that it is, or is a part of.
    packed: int

    def start(self) -> bytes:
        """The first bytes. This also rewinds the file."""
        self.file.seek(0)
        start = self.file.read(1024)
        self.file.seek(0)
        return start


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Content]:
    """The matrix's own file. A .npz file is one, although it is a zip archive too."""
    with path.open("rb") as opened:
        file = opened if opened.seekable() else io.BytesIO(opened.read())  # A pipe
        size = file.seek(0, io.SEEK_END)
        content = Content(path.name, file, size, size)
        for _ in range(_MOST_LAYERS + 1):
            inner = _decompressed(content) or _from_tar(content) or _from_zip(content)
            if inner is None:
                yield content
                return
            limits.check_unpacked(inner.size, size)
            content = inner
    raise ValueError(f"it is packed more than {_MOST_LAYERS} times; unpack it first")


def _decompressed(content: Content) -> Content | None:
    is_marked = content.start().startswith
    if magic := next(filter(is_marked, _UNSUPPORTED), None):
        raise ValueError(f"it is packed with {_UNSUPPORTED[magic]}; unpack it first")
    if not (magic := next(filter(is_marked, _COMPRESSIONS), None)):
        return None
    stream = _decompressing(content.file, _COMPRESSIONS[magic])
    file = stream if stream.seekable() else io.BytesIO()
    # No header can be trusted for the size. This pass also reaches the checksum at
    # the end, which a parser might not.
    size = 0
    while block := stream.read(2**20):
        size += len(block)
        limits.check_unpacked(size, content.packed)
        if file is not stream:
            file.write(block)
    return content._replace(file=file, size=size)


def _decompressing(file: IO[bytes], modules: Sequence[str]) -> IO[bytes]:
    for name in modules:
        with contextlib.suppress(ImportError):
            module = importlib.import_module(name)
            if name == "pyarrow":
                return cast(IO[bytes], module.CompressedInputStream(file, "zstd"))
            return cast(IO[bytes], module.open(file))
    install = f", or pip install {_PACKAGES[name]}" if name in _PACKAGES else ""
    raise ValueError(f"its compression needs {name}; unpack it first{install}")


def _from_tar(content: Content) -> Content | None:
    if content.start()[257:262] != b"ustar":
        return None
    archive = tarfile.TarFile(fileobj=content.file)
    if len(list(itertools.islice(archive, _MOST_MEMBERS + 1))) > _MOST_MEMBERS:
        raise ValueError(f"it holds over {_MOST_MEMBERS:,} files; unpack the matrix")
    files = [member for member in archive if member.isfile()]
    member = {one.name: one for one in files}[_choose(one.name for one in files)]
    file = cast(IO[bytes], archive.extractfile(member))
    return Content(member.name, file, member.size, content.packed)


def _from_zip(content: Content) -> Content | None:
    if not content.start().startswith(ZIP):
        return None
    archive = zipfile.ZipFile(content.file)
    names = [name for name in archive.namelist() if not name.endswith("/")]
    if all(name.endswith(".npy") and "/" not in name for name in names):
        return None
    member = archive.getinfo(_choose(names))
    if member.flag_bits & 1:
        raise ValueError("it is locked with a password; unpack it first")
    file = archive.open(member)
    return Content(member.filename, file, member.file_size, content.packed)


def _rank(path: PurePosixPath) -> tuple[int, bool]:
    """Lower for a likelier matrix. SuiteSparse's is name/name.mtx, beside others."""
    for rank, pattern in enumerate(_MATRIX_NAMES):
        if match := pattern.fullmatch(path.name):
            return rank, match[1] != path.parent.name
    return len(_MATRIX_NAMES), path.name != path.parent.name


def _choose(names: Iterable[str]) -> str:
    """Which of an archive's files is the matrix. macOS adds ._name for each."""
    paths = [(name, PurePosixPath(name)) for name in names]
    ranks = [(_rank(path), name) for name, path in paths if path.name[:1] != "."]
    best = min((rank for rank, _ in ranks), default=None)
    found = [name for rank, name in ranks if rank == best]
    if not found:
        raise ValueError("it is an archive with no files")
    if len(found) > 1:
        raise ValueError(
            f"it holds {len(found)} files that may be the matrix, "
            f"{found!r:.200}; unpack the one that you want"
        )
    return found[0]
