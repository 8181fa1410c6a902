"""The files that ``dask cpcode`` reads."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import struct
import sys
import tarfile
import zipfile
import zlib

import numpy as np
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
import sparse
from helpers import MATRICES, MATRIX_NAMES, dense, normal, real_matrix, run_python

from dask_cpcode._command.files import limits, text
from dask_cpcode._command.files.reader import MatrixFileError, read_matrix

HEAD = "%%MatrixMarket matrix coordinate real general\n"
TEXT = HEAD + "% by Müller\n2 3 3\n1 1 1.5\n2 1 -2e+1\n2 3 4\n"
MTX = TEXT.encode()
RHS = b"%%MatrixMarket matrix array real general\n2 1\n7\n8\n"
VALUES = np.array([[1.5, 0, 0], [-20, 0, 4]])
CSR = scipy.sparse.csr_array(VALUES)
BIG = 2**62 + 1


@pytest.fixture
def read(tmp_path):
    def read(content, name="matrix"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dense(read_matrix(path))

    return read


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def harwell_boeing(matrix):
    file = io.StringIO()
    scipy.io.hb_write(file, matrix)
    return file.getvalue()


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n{body}\n"


def tar(members):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


def npy_header(*shape):
    fields = {"shape": shape, "fortran_order": False, "descr": "<f8"}
    return saved(np.lib.format.write_array_header_1_0, fields)


def cases(*values):
    return [pytest.param(*value, id=str(at)) for at, value in enumerate(values)]


FORMATS = {
    "mtx": MTX,
    "mmwrite": saved(scipy.io.mmwrite, VALUES),
    "npy": saved(np.save, VALUES),
    "npy by columns": saved(np.save, np.asfortranarray(VALUES.astype(">f4"))),
    "npz": saved(np.savez, VALUES),
    "npz with more": saved(
        np.savez_compressed, A=VALUES, b=VALUES[:, :1], note=np.array([None])
    ),
    **{
        form: saved(scipy.sparse.save_npz, CSR.asformat(form))
        for form in ["csr", "csc", "coo", "bsr", "dia"]
    },
    "COO": saved(sparse.save_npz, sparse.COO.from_numpy(VALUES)),
    **{
        f"GCXS {axis}": saved(
            sparse.save_npz, sparse.GCXS(CSR.tocsc() if axis else CSR)
        )
        for axis in (0, 1)
    },
    "savetxt": saved(np.savetxt, VALUES, header="a b c", footer="end"),
    "csv": saved(np.savetxt, VALUES, delimiter=", "),
    "tsv": saved(np.savetxt, VALUES, delimiter="\t", newline="\r\n"),
    "spreadsheet": '"1.5";0;0\r\n-20;0;4'.encode("utf-8-sig"),
    "mat": saved(scipy.io.savemat, {"A": VALUES, "b": [1, 2], "title": "A"}),
    "mat sparse": saved(scipy.io.savemat, {"A": CSR}, do_compression=True),
    "mat 4": saved(scipy.io.savemat, {"A": VALUES}, format="4"),
    "mat 4 sparse": saved(scipy.io.savemat, {"A": CSR}, format="4"),
    "mat Problem": saved(scipy.io.savemat, {"Problem": {"b": VALUES.T, "A": CSR}}),
    "hb": harwell_boeing(CSR).encode(),
}
PACKINGS = {
    "plain": bytes,
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "lzma": lambda data: lzma.compress(data, lzma.FORMAT_ALONE, preset=0),
    "zstd": zstd,
    "zip": lambda data: zipped({"A": data, "__MACOSX/._A": b"\0"}),
    "tar": lambda data: tar({"../A": data}),
    "tar.gz": lambda data: gzip.compress(tar({"A.dat": data})),
    "tar.zst": lambda data: zstd(tar({"A.gz": gzip.compress(data)})),
}


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_in_every_packing(read, form, tmp_path):
    for name, pack in PACKINGS.items():
        np.testing.assert_array_equal(read(pack(FORMATS[form])), VALUES, name)
    assert os.listdir(tmp_path) == ["matrix"]


@pytest.mark.parametrize("pack", [zipped, lambda members: gzip.compress(tar(members))])
def test_the_matrix_is_found_among_other_files(read, pack):
    suite = {"a.1/a.1_b.mtx": RHS, "a.1/a.1.mtx": MTX, "a.1/a.1.txt": b"Notes"}
    for members in suite, {"README.txt": b"Hello", "data/A.mtx": MTX}:
        np.testing.assert_array_equal(read(pack(members)), VALUES)
    with pytest.raises(MatrixFileError, match=r"\['A.mtx', 'B.mtx'\]"):
        read(pack({"A.mtx": MTX, "B.mtx": MTX}))
    with pytest.raises(MatrixFileError, match=r"'a/a.mtx' in .*: line 4"):
        read(pack({"a/a.mtx": MTX.replace(b"1.5", b"?")}))


def test_two_members_of_one_name_are_two_matrices(read):
    once = tar({"A.mtx": MTX})
    with pytest.raises(MatrixFileError, match="2 files"):
        read(once[: 2 * tarfile.BLOCKSIZE] + once)


@pytest.mark.parametrize("name", MATRIX_NAMES)
def test_real_matrices(name):
    expected, found = real_matrix(name), read_matrix(MATRICES / f"{name}.mtx")
    assert (found.dtype, found.nnz) == (expected.dtype, expected.nnz)
    assert (found != expected).nnz == 0


def test_a_pipe():
    out, into = os.pipe()
    os.write(into, gzip.compress(MTX))
    os.close(into)
    np.testing.assert_array_equal(dense(read_matrix(f"/dev/fd/{out}")), VALUES)
    os.close(out)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n") + "\x1a",
        TEXT.replace("\n", "\r"),
        *map(TEXT.encode, ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"]),
        TEXT.upper(),
        "\n" + TEXT.replace("\n", "\n \n"),
        TEXT.replace(" ", " \t").rstrip(),
        TEXT.replace("e+1", "D+01").replace(" 4", " +4."),
        TEXT.replace("2 3 4", "% late\n2.0 3e0 4 % last"),
        TEXT.replace("2 3 3", "2 3 4").replace("2 3 4\n", "2 3 4\n2 3 0\n", 1),
    ],
    ids=range(13),
)
def test_matrix_market_as_people_have_it(read, content):
    np.testing.assert_array_equal(read(content), VALUES)


@pytest.mark.parametrize(
    ("content", "expected"),
    cases(
        (market("coordinate pattern symmetric", "2 2 1\n2 1"), [[0.0, 1], [1, 0]]),
        (market("coordinate pattern general", "1 2 1\n1 2 1"), [[0.0, 1]]),
        (market("coordinate pattern general", "1 2 2\n1 2 1.0\n1 1"), [[1.0, 1]]),
        (market("coordinate integer general", "1 2 2\n1 1 1.0\n1 2 2e1"), [[1, 20]]),
        (market("array integer general", f"1 2\n{BIG}.0\n-1.00e+00"), [[BIG, -1]]),
        (market("coordinate integer symmetric", "2 2 1\n1 2 3"), [[0, 3], [3, 0]]),
        (market("coordinate real general", "1 2 0"), [[0.0, 0]]),
        (market("array real general", "0 3"), np.empty((0, 3))),
        (market("array complex general", "1 1\n1 inf"), [[complex(1, np.inf)]]),
        (f"{BIG} 1\n", [[BIG, 1]]),
        ("1\nnan\n", [[1], [np.nan]]),
        (saved(np.savetxt, [[1 - 2j, 3]]), [[1 - 2j, 3]]),
        (saved(scipy.io.savemat, {"A": [[1 - 2j, 3]], "n": 2}), [[1 - 2j, 3]]),
        (harwell_boeing(scipy.sparse.csr_array([[1, -2]])), [[1, -2]]),
    ),
)
def test_values_and_their_dtype(read, content, expected):
    np.testing.assert_array_equal(read(content), np.array(expected), strict=True)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_every_kind_that_mmwrite_writes(read, form):
    Z = normal(5, 5, dtype=complex)
    N = (100 * Z.real).astype(int)
    for A, symmetry in [
        (abs(N).astype("u8"), "general"),
        (Z[:3], "general"),
        (Z + Z.T, "symmetric"),
        (Z + Z.conj().T, "hermitian"),
        (N - N.T, "skew-symmetric"),
    ]:
        content = saved(scipy.io.mmwrite, form(A), symmetry=symmetry)
        np.testing.assert_array_equal(read(content), A, strict=True)


def test_lines_are_counted_across_batches(read, monkeypatch):
    monkeypatch.setattr(text, "_BATCH", 7)
    padded = TEXT.replace("\n", "\n%\n" + 9 * "\n")
    np.testing.assert_array_equal(read(padded), VALUES)
    with pytest.raises(MatrixFileError, match="line 56 "):
        read(padded.replace("2 3 4", "3 3 4"))
    table = "# a b\n" + "1 2\n\n" * 5
    np.testing.assert_array_equal(read(table + "3 4.5"), [[1, 2]] * 5 + [[3, 4.5]])
    with pytest.raises(MatrixFileError, match="line 12 "):
        read(table + "3 4 5")


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def csr_file(**changes):
    parts = {"data": CSR.data, "indices": CSR.indices, "indptr": CSR.indptr}
    return saved(np.savez, **{"format": "csr", "shape": (2, 3)} | parts | changes)


@pytest.mark.parametrize(
    ("content", "words"),
    cases(
        ("", "empty"),
        (TEXT.replace("1.5", "1,5"), "line 4 is '1 1 1,5'"),
        (TEXT.replace("real", "integer"), "line 4 .*1.5 is not an integer"),
        (TEXT.replace("real", "pattern"), "line 4 .*only ones"),
        (TEXT.replace("2 3 4", "2 3"), "line 6 .*expected 3 numbers"),
        (TEXT.replace("2 3 4", "9 3 4"), "line 6 .*out of bounds"),
        (TEXT.replace("2 3 4", "2 0 4"), "line 6 .*start at 1"),
        (market("array integer general", "%\n1 1\n1e99"), "line 4 .*not fit"),
        (market("coordinate real skew-symmetric", "1 1 1\n1 1 2"), "line 3 .*zeros"),
        (market("coordinate real symmetric", "2 2 2\n1 2 3\n2 1 3"), r"both \(2, 1"),
        (TEXT.replace("2 3 4\n", ""), "promises 3 entries, but it has 2"),
        (TEXT + "1 1 1", "promises 3 entries, but it has 4"),
        (TEXT.replace("general", "symmetric"), "line 3 .*not square"),
        (TEXT.replace("real", "quaternion"), "header"),
        (TEXT.removeprefix(HEAD), "header"),
        (HEAD, "no line with the size"),
        ("1\t\t2\n3\t4\t\n", "line 1 .*nan for a gap"),
        ("1,2\n#N/A,3\n", "line 2 "),
        ("#a,b\n#DIV/0!,3\n1,2\n", "line 2 "),
        ("1 1.#INF\n", "line 1 "),
        ("1,2\n(3),4\n", "line 2 "),
        (TEXT.replace("2 3 4", "2 3 4%"), "line 6 "),
        ("1 2\n\n3\n", "line 3 .*row of 2"),
        (harwell_boeing(CSR).replace("RUA", "RSA"), "type RSA"),
        (harwell_boeing(CSR).replace("4.0000", "4,0000"), "SciPy cannot read"),
        (VALUES.tobytes(), "not a Matrix Market"),
        (gzip.compress(MTX)[:-12], "ended before"),
        (gzip.compress(FORMATS["npy"])[:-8] + bytes(8), "CRC"),
        (zstd(FORMATS["csv"])[:-3], "Truncated|ended before"),
        (gzip.compress(FORMATS["npy"][:-1]), "cut short"),
        (FORMATS["mat"][:-9], "cut short"),
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM", "-v7"),
        (b"7z\xbc\xaf\x27\x1c", "7z; unpack it"),
        (zstd(zstd(zstd(zstd(zstd(MTX))))), "more than 4 times"),
        (pickle.dumps(Trap()), "never unpickled"),
        (saved(np.save, np.array([[Trap()]])), "never unpickled"),
        (gzip.compress(saved(np.save, np.array([[Trap()]]))), "never unpickled"),
        (saved(np.savez, np.array([[Trap()]])), "never unpickled"),
        (csr_file(data=np.array([Trap()])), "never unpickled"),
        (csr_file(indices=[0, 0, 3]), "indices must be < 3"),
        (csr_file(indptr=[0, 99, 0]), "damaged|non-decreasing"),
        (saved(sparse.save_npz, sparse.full((2, 2), 2.0)), "fill value is 2.0"),
        (saved(np.savez, A=VALUES, B=VALUES), "2 2-D arrays"),
        (saved(np.save, np.ones(3)), "must be 2-D"),
    ),
)
def test_anything_else_gets_one_line(read, content, words):
    with pytest.raises(MatrixFileError, match=words) as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_entries_with_no_header_are_not_a_table(read):
    with pytest.raises(MatrixFileError, match="header"):
        read("2 3 1\n1 1 1.5\n", "A.mtx")


def test_zstd_with_no_library_names_the_fix(read, monkeypatch):
    content = zstd(MTX)
    for name in "compression.zstd", "backports.zstd", "pyarrow":
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(MatrixFileError, match=r"pip install backports\.zstd"):
        read(content)


def test_the_limits_grow_with_what_is_really_there():
    limits.check_shape((226_000_000, 226_000_000), 240_000_000)
    limits.check_unpacked(100 * 2**30, 5 * 2**30)
    with pytest.raises(ValueError, match="limit"):
        limits.check_shape((226_000_000, 3), 3)


CAPPED = """
import resource, sys, psutil
from dask_cpcode._command.files.reader import MatrixFileError, read_matrix
cap = psutil.Process().memory_info().vms + 200 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        print(read_matrix(path).shape)
    except MatrixFileError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_AS")
def test_small_files_that_ask_for_much_under_a_cap_on_memory(tmp_path):
    huge, sides, unpacks = 10**10, "limit is 50,000,000 rows", "limit of 1.00 GiB"
    variable = zlib.compress(struct.pack("<2I", 14, 2**31))
    tall = scipy.sparse.csc_array((2**31 - 1, 1))
    zeros = gzip.compress(bytes(2**24))
    padded_zip = bytearray(zipped({"A.mtx": MTX}))
    struct.pack_into("<I", padded_zip, padded_zip.index(b"PK\1\2") + 24, 2**31)
    files = [
        (HEAD + "10000000 10000000 1\n1 1 1", "(10000000, 10000000)"),
        (HEAD + f"{huge} 1 1\n1 1 1", sides),
        (HEAD + f"1 {huge} 1\n1 1 1", sides),
        (HEAD + f"{huge} {huge} {huge}\n1 1 1", "but it has 1"),
        (market("array real symmetric", "1000000 1000000\n1"), "but it has 1"),
        (market("array real general", f"{huge} 0"), sides),
        (npy_header(huge, huge), "cut short"),
        (npy_header(huge, 0), sides),
        (zipped({"A.npy": npy_header(huge, 2)}), "cut short"),
        (saved(scipy.sparse.save_npz, tall), sides),
        (saved(scipy.io.savemat, {"A": tall}), sides),
        (harwell_boeing(CSR).replace(f"{'RUA':14}{2:14}", f"RUA{huge:25}"), sides),
        (
            FORMATS["mat"][:128] + struct.pack("<2I", 15, len(variable)) + variable,
            unpacks,
        ),
        (bytes(padded_zip), unpacks),
        (zeros * 256, unpacks),
        (gzip.compress(npy_header(2**21, 20)) + zeros * 20, "memory"),
    ]
    paths = [tmp_path / str(at) for at in range(len(files))]
    for path, (content, _) in zip(paths, files, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    done = run_python(CAPPED, *paths)
    assert done.stderr == ""
    for line, (_, words) in zip(done.stdout.splitlines(), files, strict=True):
        assert words in line.partition(": ")[2] or line == words
