"""Tables as pandas, R and spreadsheets save them."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dask_cpcode._command.files.reader import MatrixFileError, read_matrix
from dask_cpcode.cli import cpcode

VALUES = np.array([[1.5, 0, 7], [-20, 0.25, 4], [3, 1e-9, 1234.5]])
LINE = "Skipped line 1: a title, a header or no values."
LINES = "Skipped lines 1, 2: a title, a header or no values."
COLUMN = "Skipped column 1: an index, text or no values."
INDEXES = {
    "range": None,
    "shuffled": [7, 2, 5],
    "text": ["Sample 1", 'b, "c"; d', "7SK"],
    "named": pd.Index(["i", "j", "k"], name="gene"),
    "dates": pd.date_range("2024-01-30", periods=3, name="day"),
    "two levels": pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1]]),
}
COLUMNS = {
    "range": None,
    "text": ["x", "j", "mass (kg), net"],
    "two levels": pd.MultiIndex.from_arrays([["a", "a", "b"], ["x", "y", "x"]]),
}


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "A.csv").write_text(text)
        notes = []
        return read_matrix(tmp_path / "A.csv", notes.append), notes

    return read


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("columns", COLUMNS)
def test_frames_as_pandas_saves_them(read, index, columns):
    frame = pd.DataFrame(VALUES, INDEXES[index], COLUMNS[columns])
    for sep, decimal in ",.", ";,", "\t.", "\t,", "|.":
        for with_index in True, False:
            text = frame.to_csv(sep=sep, decimal=decimal, index=with_index)
            matrix, notes = read(text)
            np.testing.assert_array_equal(matrix, VALUES, text)
            assert notes[0].startswith("Skipped line")
            assert any("column" in note for note in notes) == with_index


@pytest.mark.parametrize(
    ("text", "expected", "notes"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]], []),
        ("a,b\n1,2\n", [[1, 2]], [LINE]),
        ("-,[%]\n1,2\n", [[1, 2]], [LINE]),
        ("a,b\nTrue,2\nFalse,4\n", [[1, 2], [0, 4]], [LINE]),
        ("1,5;2,125\n", [[1.5, 2.125]], ["Read commas as decimal points."]),
        ("Run of 2024\n1 2 5 4\n5 6 7 8\n", [[1, 2, 5, 4], [5, 6, 7, 8]], [LINE]),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', [[5, 6], [7, 8]], [LINE, COLUMN]),
        ("Unnamed: 0,a\n0,5\n1,7\n", [[5], [7]], [LINE, COLUMN]),
        ("land,a,b\n,2020,2021\nFR,5,6\nDE,7,8\n", [[5, 6], [7, 8]], [LINES, COLUMN]),
        ("a,b\nm,s\n5,2\n", [[5, 2]], [LINES]),
        (
            "a,b,c\n0,1,2\n0.5,1.5,2.5\n",
            [[0, 1, 2], [0.5, 1.5, 2.5]],
            [LINE, "Kept line 2. If it is a header, put # before it."],
        ),
        (",450.5,550\nFR,5,6\nDE,7,8\n", [[5, 6], [7, 8]], [LINE, COLUMN]),
        ("id,a,b\n,2,3\nFR,5,6\nDE,7,8\n", [[2, 3], [5, 6], [7, 8]], [LINE, COLUMN]),
        (",2020,2021\nFR,5,6\nDE,7,8\n", [[5, 6], [7, 8]], [LINE, COLUMN]),
        (
            "Yield; by plot,,,\n,,,\n,a,b,\n,1,2,\n,,,\n,3,4,\n,,,\n",
            [[1, 2], [3, 4]],
            [
                "Skipped lines 1, 2, 3, 5, 7: a title, a header or no values.",
                "Skipped columns 1, 4: an index, text or no values.",
            ],
        ),
        (
            "0,1,2\n1,5,5\n2,7,7\n",
            [[0, 1, 2], [1, 5, 5], [2, 7, 7]],
            [
                "Kept line 1. If it is a header, put # before it.",
                "Kept column 1. If it is an index, delete it.",
            ],
        ),
    ],
    ids=range(16),
)
def test_it_says_what_it_skipped(read, text, expected, notes):
    matrix, said = read(text)
    assert (matrix.tolist(), said) == (expected, notes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a\tb\n1,234\t5\n", "line 2 .*decimals or thousands"),
        ('a,b\n"1,234",5\n', "line 2 .*decimals or thousands"),
        ("a;b\n1,5;2\n1.234;3\n", "line 3 .*one mark for decimals"),
        ("a;b\n1.234,5;2\n", "line 2 .*none for thousands"),
        ('a,b\n1.5,2\n"1,250.5",3\n', "line 3 .*none for thousands"),
        ("1 2\n3 4 5\n7 8 9\n", "line 2 .*row of 2"),
        ("a,b\n1,\n2,3\n", "line 2 .*nan for a gap"),
        (",5\n2,3\n4,6\n", "line 1 .*nan for a gap"),
        ("a,b,c\n,2,3\n4,5,6\n7,8,9\n", "line 2 .*nan for a gap"),
        ("a;b;c\n;0;1\n1;5.5;6.5\n2;8.5;9.5\n", "line 2 .*nan for a gap"),
        ("Title,,\na,b,c\n,2,3\n4,5,6\n7,8,9\n", "line 3 .*nan for a gap"),
        (",2,3\n4,5,6\n7,8,9\n", "line 1 .*nan for a gap"),
        ("name,b,c\nx,,\ny,5,6\nz,8,9\n", "line 2 .*nan for a gap"),
        ("a,b,c\nNA,NA,3\n4,5,6\n7,8,9\n", "line 2 .*nan for a gap"),
        ("1,x,3\n4,5,6\n7,8,9\n", "line 1 "),
        ("a,b\n1,2\nNA,NA\n3,4\n", "line 3 "),
        ("a,b\n$1,2\n$3,4\n", "line 2 "),
        ("a,b\nc,d\n", "expected a row of plain numbers"),
        ("1,,2\n" * 2000 + "1,5,2\n", "line 2001 "),
        ("1,,2\n" * 2000 + "1,5,\n", "line 2001 "),
    ],
    ids=range(20),
)
def test_what_is_ambiguous_is_refused_by_its_line(read, text, words):
    with pytest.raises(MatrixFileError, match=words):
        read(text)


def test_the_command_passes_the_notes_on(tmp_path):
    pd.DataFrame(VALUES).to_csv(tmp_path / "A.csv")
    result = CliRunner().invoke(cpcode, ["plan", str(tmp_path / "A.csv")])
    assert result.exit_code == 0
    assert result.output.splitlines()[:2] == [LINE, COLUMN]
