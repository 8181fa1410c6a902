"""The speed benchmark: ``python -m benchmarks.speed [PART ...]``."""

import contextlib
from functools import partial

import dask

from benchmarks import (
    costs,
    fits,
    headline,
    memory,
    products,
    resizing,
    scaling,
    simulation,
    solves,
    targets,
    wire,
    workloads,
)
from benchmarks.report import Report, parser

PARTS = {
    "headline": headline.run,
    "targets": targets.run,
    "wire": wire.run,
    "products": products.run,
    "tails": products.run_tails,
    "kills": products.run_kills,
    "solves": solves.run,
    "fits": fits.run,
    "costs": costs.run,
    "memory": memory.run,
    "resizing": resizing.run,
    "scaling": scaling.run,
    "simulation": simulation.run,
}
_WITH_ROWS = {"targets": targets, "wire": wire, "memory": memory, "resizing": resizing}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}")
    arguments.add_argument(
        "--rows",
        nargs="+",
        choices=[row for part in _WITH_ROWS.values() for row in part.ROWS],
        help="only these of the targets",
    )
    options = arguments.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        arguments.error(f"no part is called {', '.join(unknown)}")
    with_rows = {
        name: partial(part.run, names=rows)
        for name, part in _WITH_ROWS.items()
        if (rows := [row for row in options.rows or () if row in part.ROWS])
    }
    parts = PARTS | with_rows
    # Plain Dask may copy a chunk. The manager might then drop the original, which
    # bare and speculation ask for.
    dask.config.set({"distributed.scheduler.active-memory-manager.start": False})
    with workloads.one_cluster() if options.quick else contextlib.nullcontext():
        for name in options.parts or with_rows or parts:
            parts[name](Report(options.out, name), options.quick)


if __name__ == "__main__":
    main()
