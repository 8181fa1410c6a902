"""``dask cpcode`` and the files that it reads."""

import bz2
import gzip
import os
import pickle
import signal
import subprocess
import sys
import zipfile

import numpy as np
import psutil
import pytest
import scipy.io
import scipy.sparse
import sparse
from click.testing import CliRunner
from helpers import banded, dense, eventually

from dask_cpcode._inputs.files import MatrixFileError, read_matrix
from dask_cpcode.cli import cpcode

HEAD = "%%MatrixMarket matrix coordinate real general\n"
TEXT = HEAD + "% by Müller\n2 3 3\n1 1 1.5\n2 1 -2e+1\n2 3 4\n"
VALUES = np.array([[1.5, 0, 0], [-20, 0, 4]])
DASK = [sys.executable, "-m", "dask", "cpcode"]


def read(tmp_path, content):
    path = tmp_path / "matrix"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return dense(read_matrix(path))


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        gzip.compress(TEXT.encode()),
        bz2.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("latin-1"),
        TEXT.upper(),
        "\n" + TEXT.replace("\n", "\n \n"),
        TEXT.replace(" ", " \t").rstrip(),
        TEXT.replace("e+1", "D+01").replace(" 4", " +4."),
        "%%MatrixMarket matrix array real general\n2 3\n1.5\n-20\n0\n0\n0\n4\n",
    ],
    ids=range(13),
)
def test_matrix_market_as_people_have_it(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), VALUES)


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("coordinate pattern symmetric", "2 2 1\n2 1", [[0, 1], [1, 0]]),
        ("coordinate integer skew-symmetric", "2 2 1\n2 1 3", [[0, -3], [3, 0]]),
        ("coordinate complex hermitian", "2 2 1\n2 1 1 2", [[0, 1 - 2j], [1 + 2j, 0]]),
        ("array real symmetric", "2 2\n1\n2\n3", [[1, 2], [2, 3]]),
    ],
)
def test_matrix_market_kinds(tmp_path, kind, body, expected):
    content = f"%%MatrixMarket matrix {kind}\n{body}\n"
    np.testing.assert_array_equal(read(tmp_path, content), expected)


@pytest.mark.parametrize(
    "save",
    [
        np.save,
        np.savez,
        lambda file, A: np.savez_compressed(file, A=A, b=A[0]),
        lambda file, A: scipy.sparse.save_npz(file, scipy.sparse.csc_matrix(A)),
        lambda file, A: sparse.save_npz(file, sparse.COO.from_numpy(A)),
    ],
)
def test_numpy_files(tmp_path, save):
    with (tmp_path / "matrix").open("wb") as file:
        save(file, VALUES)
    np.testing.assert_array_equal(dense(read_matrix(tmp_path / "matrix")), VALUES)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def zip_of_text(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("A.mtx", TEXT)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "not a Matrix Market"),
        (TEXT.replace("1.5", "1,5"), "line 4 is '1 1 1,5'"),
        (TEXT.replace("real", "integer"), "line 4"),
        (TEXT.replace("2 3 4\n", ""), "promises 3 entries, but it has 2"),
        (TEXT.replace("2 3 4", "9 3 4"), "out of bounds"),
        (TEXT.replace("general", "symmetric"), "not square"),
        (TEXT.replace("real", "quaternion"), "header"),
        (HEAD, "no line with the size"),
        (gzip.compress(TEXT.encode())[:-12], "ended before"),
        (pickle.dumps(Trap()), "not a Matrix Market"),
        (lambda file: np.save(file, np.array([[Trap()]])), "never unpickled"),
        (lambda file: np.savez(file, np.array([[Trap()]])), "never unpickled"),
        (lambda file: np.savez(file, A=VALUES, B=VALUES), "2 2-D arrays"),
        (lambda file: np.save(file, np.ones(3)), "must be 2-D"),
        (zip_of_text, "unpack it"),
        (None, "No such file"),
    ],
    ids=range(17),
)
def test_anything_else_gets_one_line(tmp_path, content, words):
    path = tmp_path / "matrix"
    if callable(content):
        with path.open("wb") as file:
            content(file)
    elif content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(MatrixFileError, match=words):
        read_matrix(path)
    result = CliRunner().invoke(cpcode, ["demo", str(path)])
    assert result.exit_code == 1
    assert len(result.output.splitlines()) == 1


def test_plan(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", banded(2000, 100))
    result = CliRunner().invoke(cpcode, ["plan", str(tmp_path / "A.mtx"), "--n", "6"])
    assert "any k=4" in result.output
    assert result.output.endswith("Recommended: scheme='cp'\n")
    result = CliRunner().invoke(cpcode, ["plan", str(tmp_path / "A.mtx"), "-n2", "-k3"])
    assert (result.exit_code, len(result.output.splitlines())) == (1, 1)


def test_the_demo(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", banded(500, 40))
    done = subprocess.run(
        [*DASK, "demo", tmp_path / "A.mtx"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    rows = [
        line.split() for line in done.stdout.splitlines() if line.startswith("coded")
    ]
    assert [float(row[-1]) < 1e-13 for row in rows] == [True, True]
    assert "no answer in" in done.stdout


def test_ctrl_c_leaves_no_process_of_the_demo():
    def running(process):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    demo = psutil.Popen(
        [*DASK, "demo"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    family = []
    try:
        eventually(lambda: "stopped" in [c.status() for c in demo.children()], 60)
        family = demo.children(recursive=True)
        os.killpg(demo.pid, signal.SIGINT)
        assert demo.wait(40) != 0
        eventually(lambda: not any(map(running, family)), 10)
    finally:
        for process in filter(running, [demo, *family]):
            process.kill()
