"""``dask cpcode``. Every ``dask`` command loads this file, so it imports little."""

from __future__ import annotations

from typing import Any

import click


@click.group()
def cpcode() -> None:
    """Matrix-vector products that do not wait for slow workers."""


@cpcode.command()
@click.argument("matrix", required=False)
def demo(matrix: str | None) -> None:
    """Race plain Dask, with and without two frozen workers.

    MATRIX is a Matrix Market, .npy or .npz file. Without it, a random one is made.
    """
    from dask_cpcode import _demo

    _demo.run(None if matrix is None else _read(matrix), click.echo)


@cpcode.command()
@click.argument("matrix")
@click.option("-n", "--n", "n", type=int, help="Workers used.  [default: 6]")
@click.option("-k", "--k", "k", type=int, help="Answers needed.")
@click.option("-s", "--stragglers", type=int, help="n - k.  [default: 2; 1 up to n=4]")
@click.option("--storage", type=float, help="Part of the rows that a worker may hold.")
def plan(matrix: str, **options: Any) -> None:
    """Compare the schemes for MATRIX, with no cluster and no encoding.

    MATRIX is a Matrix Market, .npy or .npz file.
    """
    from dask_cpcode import _plan

    try:
        click.echo(_plan.plan(_read(matrix), **options))
    except ValueError as error:
        raise click.ClickException(str(error)) from None


def _read(path: str) -> Any:
    from dask_cpcode._inputs.files import MatrixFileError, read_matrix

    try:
        return read_matrix(path)
    except MatrixFileError as error:
        raise click.ClickException(str(error)) from None
