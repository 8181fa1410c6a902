"""``dask cpcode``. Every ``dask`` command loads this file, so it imports little."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from dask_cpcode._stripes.blocks import Block

_FILES = (
    "MATRIX is a Matrix Market, .npy, .npz, .mat or Harwell-Boeing file, or a table "
    "such as a CSV file. It may be compressed, or in an archive such as SuiteSparse's "
    "name.tar.gz."
)


@click.group()
def cpcode() -> None:
    """Matrix-vector products that do not wait for slow workers."""


@cpcode.command(epilog=_FILES)
@click.argument("matrix", required=False)
def demo(matrix: str | None) -> None:
    """Race plain Dask, with and without two frozen workers.

    Without MATRIX, a random one is made.
    """
    from dask_cpcode._command import demo

    with _in_memory():
        demo.run(None if matrix is None else _read(matrix), click.echo)


@cpcode.command(epilog=_FILES)
@click.argument("matrix")
@click.option("-n", "--n", "n", type=int, help="Workers used.  [default: 6]")
@click.option("-k", "--k", "k", type=int, help="Answers needed.")
@click.option("-s", "--stragglers", type=int, help="n - k.  [default: 2; 1 up to n=4]")
@click.option("--storage", type=float, help="Part of the rows that a worker may hold.")
def plan(matrix: str, **options: Any) -> None:
    """Compare the schemes for MATRIX, with no cluster and no encoding."""
    from dask_cpcode._encoding import plan

    try:
        with _in_memory():
            click.echo(plan.plan(_read(matrix), **options))
    except ValueError as error:
        raise click.ClickException(str(error)) from None


@contextlib.contextmanager
def _in_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise click.ClickException(
            "Out of memory. Use a part of the matrix, or a larger machine."
        ) from None


def _read(path: str) -> Block:
    from dask_cpcode._command.files.reader import MatrixFileError, read_matrix

    try:
        return read_matrix(path, lambda note: click.echo(note, err=True))
    except MatrixFileError as error:
        raise click.ClickException(str(error)) from None
