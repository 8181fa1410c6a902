"""The guides' examples run, print what the guides show, and fit the site's column.

A guide's Python blocks run in order, in one namespace. What a block prints must equal
the ``text`` block right after it. A block that follows the comment ``<!-- not run -->``
is only compiled. A guide that tells its reader to start six workers gets the shared
cluster's ``client``, and the others use the embedded cluster.
"""

import gc
import re

import dask
import pytest
from helpers import ROOT

GUIDES = sorted((ROOT / "docs" / "guides").glob("*.md"))
EXAMPLE = re.compile(
    r"(?P<not_run><!-- not run -->\n)?```python\n(?P<code>.*?)```\n"
    r"(\n```text\n(?P<output>.*?)```)?",
    re.DOTALL,
)
#: The characters of code that the site shows without a scroll bar.
COLUMN = 70


@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.stem)
def test_a_guide_prints_what_it_shows(guide, request, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    text = guide.read_text("utf-8")
    client = request.getfixturevalue("client") if "n_workers=6" in text else None
    namespace = {"__name__": "__main__", "client": client}
    with dask.config.set(scheduler=client):
        for example in EXAMPLE.finditer(text):
            code = compile(example["code"], guide.name, "exec")
            if not example["not_run"]:
                exec(code, namespace)
                assert capsys.readouterr().out == (example["output"] or "")
    namespace.clear()
    gc.collect()


@pytest.mark.parametrize("page", [ROOT / "README.md", *GUIDES], ids=lambda p: p.stem)
def test_code_fits_the_column(page):
    blocks = re.findall(r"```\w*\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    assert [line for line in "".join(blocks).splitlines() if len(line) > COLUMN] == []
