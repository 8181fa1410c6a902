"""The scripts in the docs run, and what the docs point to exists."""

import json
import re
import subprocess
import sys

import pytest
from helpers import ROOT, eventually, run_python, stderr_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run_example(name, address):
    script = ROOT / "docs" / "examples" / f"{name}.py"
    done = subprocess.run(
        [sys.executable, script, address], capture_output=True, text=True, timeout=100
    )
    assert (done.returncode, stderr_of(done)) == (0, "")
    return done.stdout


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("solvers", "steps"),
        ("kmeans", "centres"),
        ("huber", "outliers"),
        ("pca", "variance"),
    ],
)
def test_examples(client, name, words):
    assert words in run_example(name, client.scheduler.address)


def test_the_cluster_script_on_a_cluster_from_the_shell(tmp_path):
    contact = tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", contact]
    scheduler = ["scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0"]
    commands = [scheduler, *[["worker", "--nthreads", "1", "--no-nanny"]] * 3]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *command, *common])
        for command in commands
    ]
    try:
        eventually(lambda: contact.exists() and contact.read_text().endswith("}"), 60)
        address = json.loads(contact.read_text())["address"]
        assert "8 scores" in run_example("cluster_script", address)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_the_readmes_example():
    code = re.search(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL)[1]
    checks = "np.allclose(y, A.sum(1).compute()) and model.score(A, y > 0) > 0.99"
    done = run_python(f"{code}\nassert {checks}")
    assert (done.returncode, stderr_of(done)) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    text = page.read_text(encoding="utf-8")
    tests = "".join(p.read_text("utf-8") for p in (ROOT / "tests").rglob("*.py"))
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    named = re.findall(r"`(test_\w+)`", text)
    assert [name for name in named if f"def {name}(" not in tests] == []
