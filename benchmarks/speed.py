"""This command runs the parts of the speed benchmark, on local worker processes.

Each part is a module in benchmarks/speed_parts, and all of them run by default.
"""

import contextlib
import importlib

import dask

#: Each part's module and function.
PARTS = {
    "headline": "headline.run",
    "targets": "targets.run",
    "wire": "wire.run",
    "products": "products.run",
    "tails": "products.run_tails",
    "kills": "products.run_kills",
    "solves": "solves.run",
    "fits": "fits.run",
    "costs": "costs.run",
    "memory": "memory.run",
    "resizing": "resizing.run",
    "scaling": "scaling.run",
    "simulation": "simulation.run",
}
_WITH_ROWS = ("targets", "wire", "memory", "resizing", "scaling")


def _load(path):
    """Every worker imports this file, and would fill its memory with the rivals."""
    module, name = path.rsplit(".", 1)
    return getattr(importlib.import_module(f"benchmarks.{module}"), name)


def main():
    rows_of = {name: _load(f"speed_parts.{name}.ROWS") for name in _WITH_ROWS}
    arguments = _load("harness.report.parser")(__doc__)
    arguments.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}")
    arguments.add_argument(
        "--rows",
        nargs="+",
        choices=[row for rows in rows_of.values() for row in rows],
        help="only these rows of their parts",
    )
    arguments.add_argument(
        "--repeat",
        type=int,
        default=1,
        help="run wire so many times, and report the median and the range",
    )
    options = arguments.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        arguments.error(f"no part is called {', '.join(unknown)}")
    keywords = {
        name: {"names": rows}
        for name, known in rows_of.items()
        if (rows := [row for row in options.rows or () if row in known])
    }
    parts = list(options.parts or keywords or PARTS)
    if options.repeat < 1 or (options.repeat > 1 and "wire" not in parts):
        arguments.error("--repeat needs a positive number, and the part wire")
    keywords.setdefault("wire", {})["repeat"] = options.repeat
    # Plain Dask may copy a chunk. The manager might then drop the original, which
    # bare and speculation ask for.
    dask.config.set({"distributed.scheduler.active-memory-manager.start": False})
    one_cluster = _load("harness.workloads.one_cluster")
    with one_cluster() if options.quick else contextlib.nullcontext():
        for name in parts:
            report = _load("harness.report.Report")(options.out, name)
            run = _load(f"speed_parts.{PARTS[name]}")
            run(report, options.quick, **keywords.get(name, {}))


if __name__ == "__main__":
    main()
