"""Files lie in their rooms, imports point down, and the surface stays small."""

import ast
import graphlib
import inspect
import sys

import pytest
from helpers import ROOT, run_python

import dask_cpcode

PACKAGE = ROOT / "dask_cpcode"
SOURCES = sorted(p for p in PACKAGE.rglob("*.py") if p.name != "__init__.py")
PUBLIC = [p.stem for p in SOURCES if p.parent == PACKAGE and p.stem[0] != "_"]
#: From the ground up. A room imports itself and the floors below its own.
FLOORS = [
    {"_errors", "_config", "__version__"},
    {"_codes"},
    {"_stripes"},
    {"_cluster", "_inputs"},
    {"_display"},
    {"_operator"},
    {"_passes"},
    {"array"},
    {"_encoding"},
    {"_fitting"},
    {"public"},
    {"_command"},
    {"cli"},
]
#: The only libraries that these rooms import. Workers load all three rooms.
LIBRARIES = {
    "_codes": {"numpy"},
    "_stripes": {"numpy", "scipy", "xxhash"},
    "_cluster": {"numpy", "scipy", "xxhash", "dask", "distributed"}
    | {"cloudpickle", "psutil", "tornado"},
}
#: The folders of ``_cluster``, one for each kind of process.
PROCESSES = {"client", "scheduler", "worker"}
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
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def place(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


def floor(room):
    if room in [*PUBLIC, *dask_cpcode.__all__] and room not in ("array", "cli"):
        room = "public"
    found = [level for level, rooms in enumerate(FLOORS) if room in rooms]
    assert found, f"{room} is on no floor"
    return found[0]


def test_the_top_level_shows_the_product():
    private = {path.stem for path in PACKAGE.glob("_*.py")}
    assert private == {"__init__", "_config", "_errors"}
    folders = {place(path)[0] for path in SOURCES if path.parent != PACKAGE}
    assert [name for name in folders if not name.startswith("_")] == []
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in set(PUBLIC) - {"array", "cli"}:
        assert f"## `dask_cpcode.{name}`" in reference, f"{name}.py is not public"


def test_imports_point_down():
    for path in SOURCES:
        room = place(path)[0]
        for name in imports(path):
            package, other, *_ = *name.split("."), None
            if package != "dask_cpcode" or other == room:
                continue
            both_public = floor(other) == floor(room) == floor("public")
            assert floor(other) < floor(room) or both_public, f"{path} imports {name}"


@pytest.mark.parametrize("room", LIBRARIES)
def test_the_low_rooms_import_few_libraries(room):
    allowed = {"dask_cpcode", *sys.stdlib_module_names, *LIBRARIES[room]}
    for path in (PACKAGE / room).rglob("*.py"):
        for name in imports(path):
            assert name.split(".")[0] in allowed, f"{path} imports {name}"


def test_the_processes_share_only_what_lies_between_them():
    for path in (PACKAGE / "_cluster").rglob("*.py"):
        others = PROCESSES - {place(path)[1]}
        for name in imports(path):
            if name.startswith("dask_cpcode._cluster."):
                assert name.split(".")[2] not in others, f"{path} imports {name}"


FITS = [
    *(PACKAGE / "_fitting").rglob("*.py"),
    *(PACKAGE / f"{name}.py" for name in ("decomposition", "linear_model", "solvers")),
]


def test_fits_import_nothing_from_the_cluster():
    for path in FITS:
        for name in imports(path):
            assert not name.startswith("dask_cpcode._cluster"), f"{path} imports {name}"


def test_fits_read_no_private_member_of_the_array():
    classes = [c for c in dask_cpcode.CodedArray.__mro__ if "cpcode" in c.__module__]
    members = {"_origin", "_direction", "_conjugate"}.union(*map(vars, classes))
    private = {name for name in members if name[0] == "_" and name[1] != "_"}
    assert {"_remote", "_axes", "_stored"} <= private
    for path in FITS:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and node.attr in private:
                owner = ast.unparse(node.value)
                assert owner == "self", f"{path} reads {owner}.{node.attr}"


def test_there_are_no_circles():
    def module(path):
        return ".".join(path.relative_to(ROOT).with_suffix("").parts)

    paths = {module(p): p for p in SOURCES}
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
    for path in (ROOT / "benchmarks").rglob("*.py"):
        assert not [name for name in imports(path) if "_command.demo" in name], (
            path.name
        )


def test_one_module_imports_dasks_internals():
    for path in PACKAGE.rglob("*.py"):
        for name in imports(path) if path.name != "internals.py" else ():
            assert not name.startswith("dask._"), f"{path.name} imports {name}"
            if name.startswith("distributed.") and name not in DOCUMENTED:
                assert name.count(".") == 1, f"{path.name} imports {name}"


def test_public_names_are_documented():
    reference = (ROOT / "docs" / "api.md").read_text()
    modules = [dask_cpcode]
    modules += [getattr(dask_cpcode, n) for n in PUBLIC if n not in ("array", "cli")]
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
