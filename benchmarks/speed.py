"""The speed benchmark: ``python -m benchmarks.speed [PART ...]``."""

import contextlib
from functools import partial

import dask

from benchmarks import (
    costs,
    fits,
    products,
    scaling,
    simulation,
    solves,
    targets,
    workloads,
)
from benchmarks.report import Report, parser

PARTS = {
    "targets": targets.run,
    "products": products.run,
    "tails": products.run_tails,
    "kills": products.run_kills,
    "solves": solves.run,
    "fits": fits.run,
    "costs": costs.run,
    "scaling": scaling.run,
    "simulation": simulation.run,
}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}")
    arguments.add_argument(
        "--rows", nargs="+", choices=targets.ROWS, help="only these of the targets"
    )
    options = arguments.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        arguments.error(f"no part is called {', '.join(unknown)}")
    parts = PARTS | {"targets": partial(targets.run, names=options.rows)}
    # Plain Dask may copy a chunk. The manager might then drop the original, which
    # bare and speculation ask for.
    dask.config.set({"distributed.scheduler.active-memory-manager.start": False})
    with workloads.one_cluster() if options.quick else contextlib.nullcontext():
        for name in options.parts or (["targets"] if options.rows else parts):
            parts[name](Report(options.out, name), options.quick)


if __name__ == "__main__":
    main()
