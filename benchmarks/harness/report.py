"""This module has the options that every benchmark takes, and its tables and plots."""

import argparse
import platform
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
from matplotlib.figure import Figure


def parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, only to check that it runs"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path(__file__).parents[1] / "results",
        help="the folder for tables and plots",
    )
    return parser


class Report:
    """Prints Markdown, and keeps it in ``out/name.md``."""

    def __init__(self, out, name):
        out.mkdir(parents=True, exist_ok=True)
        self._out, self._path = out, out / f"{name}.md"
        self._path.write_text("")
        packages = ", ".join(f"{p} {version(p)}" for p in ("dask", "numpy", "scipy"))
        self.say(
            f"# {name}\n\n{psutil.cpu_count()} cores, {platform.machine()}, "
            f"Python {platform.python_version()}, {packages}"
        )

    def say(self, text):
        print(text, end="\n\n", flush=True)
        with self._path.open("a", encoding="utf-8") as file:
            print(text, end="\n\n", file=file)

    def table(self, title, header, rows):
        lines = [header, ["---"] * len(header), *rows]
        body = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
        self.say(f"## {title}\n\n{body}")

    def plot(self, name, figure):
        figure.savefig(self._out / f"{name}.png", dpi=110)


def panels(columns, width=4.6, height=3.8, rows=1, **options):
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def median_and_range(values, show="{:.2f}".format):
    """Return the median of several runs' figures as text, with their range."""
    median = show(np.median(values))
    if len(values) == 1:
        return median
    return f"{median} ({show(min(values))} to {show(max(values))})"


def ms(seconds):
    return f"{seconds * 1e3:.{0 if seconds >= 0.0995 else 1}f}"
