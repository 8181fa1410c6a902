"""Imports point down only, and the surface stays small."""

import ast
import inspect
import sys

import pytest
from helpers import ROOT, run_python

import dask_cpcode

PACKAGE = ROOT / "dask_cpcode"
ALLOWED = {
    "codes": {"numpy", "dask_cpcode.codes"},
    "encoding": {
        "numpy",
        "scipy",
        "dask",
        "dask_cpcode.codes.base",
        "dask_cpcode.encoding",
        "dask_cpcode.stripes",
    },
    "old_cluster": {
        "numpy",
        "dask",
        "distributed",
        "tornado",
        "dask_cpcode._errors",
        "dask_cpcode.old_cluster",
    },
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", ALLOWED)
def test_imports_point_down(layer):
    for path in (PACKAGE / layer).glob("*.py"):
        for name in imports(path):
            assert name.split(".")[0] in sys.stdlib_module_names or any(
                f"{name}.".startswith(f"{allowed}.") for allowed in ALLOWED[layer]
            ), f"{path.name} imports {name}"


def test_one_module_imports_dasks_internals():
    for path in PACKAGE.rglob("*.py"):
        for name in imports(path) if path.name != "internals.py" else ():
            assert not name.startswith("dask._"), f"{path.name} imports {name}"
            if name.startswith("distributed.") and name != "distributed.comm.Comm":
                assert name.count(".") == 1, f"{path.name} imports {name}"


def test_public_names_are_documented():
    reference = (ROOT / "docs" / "api.md").read_text()
    modules = dask_cpcode, dask_cpcode.solvers, dask_cpcode.testing
    public = {name: getattr(m, name) for m in modules for name in m.__all__}
    members = vars(dask_cpcode.CodedArray).items()
    public |= {name: value for name, value in members if not name.startswith("_")}
    for name, value in public.items():
        assert inspect.getdoc(value), name
        assert name in reference, name


def test_loading_the_command_line_is_light():
    code = (
        "import sys, dask_cpcode.cli; print({'scipy', 'distributed'} & {*sys.modules})"
    )
    assert run_python(code).stdout == "set()\n"
