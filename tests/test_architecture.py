"""Imports point down only, and the surface stays small."""

import ast
import graphlib
import inspect
import sys

import pytest
from helpers import ROOT, run_python

import dask_cpcode

PACKAGE = ROOT / "dask_cpcode"
_SHARED = ["messages", "link", "internals", "bootstrap", "tasks"]
_CLUSTER = {
    *("numpy", "dask", "distributed", "tornado", "cloudpickle"),
    *(
        "dask_cpcode._errors",
        "dask_cpcode._config",
        "dask_cpcode.__version__",
        "dask_cpcode._stripes",
    ),
    *(f"dask_cpcode._cluster.{name}" for name in _SHARED),
}
ALLOWED = {
    "_codes": {"numpy", "dask_cpcode._codes"},
    "_stripes": {
        "numpy",
        "scipy",
        "xxhash",
        "dask_cpcode._codes.base",
        "dask_cpcode._stripes",
    },
    "_cluster": _CLUSTER,
    **{
        f"_cluster/{side}": {*_CLUSTER, f"dask_cpcode._cluster.{side}"}
        for side in ("client", "scheduler", "worker")
    },
}
#: The documented names that are not at the top of ``distributed``.
DOCUMENTED = {
    "distributed.comm.Comm",
    "distributed.protocol.to_serialize",
    "distributed.scheduler.TaskState",
    "distributed.scheduler.WorkerState",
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


def test_there_are_no_circles():
    def module(path):
        return ".".join(path.relative_to(ROOT).with_suffix("").parts)

    paths = {module(p): p for p in PACKAGE.rglob("*.py") if p.name != "__init__.py"}
    needs = {
        name: {
            found if found in paths else found.rpartition(".")[0]
            for found in imports(path)
        }
        & paths.keys()
        for name, path in paths.items()
    }
    assert "dask_cpcode.array" in needs["dask_cpcode._encoding.coded"]
    graphlib.TopologicalSorter(needs).prepare()


def test_benchmarks_import_nothing_from_the_demo():
    for path in (ROOT / "benchmarks").glob("*.py"):
        assert not [name for name in imports(path) if "_demo" in name], path.name


def test_one_module_imports_dasks_internals():
    for path in PACKAGE.rglob("*.py"):
        for name in imports(path) if path.name != "internals.py" else ():
            assert not name.startswith("dask._"), f"{path.name} imports {name}"
            if name.startswith("distributed.") and name not in DOCUMENTED:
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
