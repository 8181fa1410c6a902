"""The speed benchmark: ``python -m benchmarks.speed [PART ...]``."""

from benchmarks import costs, fits, products, scaling, simulation, solves
from benchmarks.report import Report, parser

PARTS = {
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
    options = arguments.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        arguments.error(f"no part is called {', '.join(unknown)}")
    for name in options.parts or PARTS:
        PARTS[name](Report(options.out, name), options.quick)


if __name__ == "__main__":
    main()
