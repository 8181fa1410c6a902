"""Presents a matrix to a decomposition as tall, and centred if that is asked for.

`spectrum` needs only a few things of the data, such as its Gram matrix or products with
that. `Tall` gets them by passes over the rows, in which the workers run the functions
in `squares`. It hides whether the matrix is wide, how its means are taken off, and in
which precision the workers compute.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dask_cpcode._fitting import squares
from dask_cpcode._fitting.problem import pass_width
from dask_cpcode._passes.operators import holds_columns, row_pass
from dask_cpcode._stripes import blocks
from dask_cpcode._stripes.row_functions import BlockFunction, Step

#: Entries within so many powers of two from 1 are squared as they are.
_SAFE_EXPONENT, _SAFE_SINGLE_EXPONENT = 100, 25


class Tall:
    """The matrix ``M`` that a decomposition works on: A if that is tall, else ``A.T``.

    A fit or a call of `svd` makes one, and drops it at its end. Making it takes one
    pass, which checks that A is finite. If ``centred``, each column of A has its mean
    subtracted. The result is never stored, so a sparse A stays sparse.

    Attributes
    ----------
    operator : LinearOperator
        ``A`` or ``A.T``, neither centred nor scaled.
    wide : bool
        Whether that is the transpose.
    length, size : int
        The operator's long side, and its short one.
    scale : float
        A power of two. ``M`` is the operator times this, so that squares fit a float.
    sums : numpy.ndarray
        The sums of the operator's columns, times ``scale``.
    single : bool
        Whether products are in single precision, until `widen`. They start so on a
        user's array with such parity: double precision would need a second parity,
        which takes memory and cannot be built while a worker is frozen.
    centres_rows : bool
        Whether the workers centre their rows before they multiply. Until
        `centre_rows`, the means are taken off the products, which is quicker.
    passes : int
        How many passes over the data have been made so far.
    """

    def __init__(self, A: LinearOperator, centred: bool, name: str) -> None:
        rows, columns = A.shape
        self.wide = rows < columns or (rows == columns and holds_columns(A))
        self.operator: LinearOperator = A.T if self.wide else A
        self.length, self.size = self.operator.shape
        self.dtype = np.dtype(complex if np.dtype(A.dtype).kind == "c" else float)
        self.centred, self.centres_rows, self.passes = centred, False, 0
        self._shifts_products = centred
        self._pass = row_pass(self.operator)
        self._name, self.single = name, self._pass.has_single_parity
        self._survey()

    def widen(self) -> None:
        """Work in double precision from here on."""
        self.single = False
        vars(self).pop("means", None)
        self._survey()

    def centre_rows(self) -> None:
        """Have the workers centre their rows before they multiply, from here on.

        That keeps the digits of data that lie far from 0. It needs the rows of ``M``,
        so it has no effect on an operator that gives only products.
        """
        self.centres_rows = True
        if not self._pass.has_rows:
            return
        self._shifts_products = False
        if not self.wide:
            errors = self._from_rows(squares.ColumnSums(self.scale, self.means))
            self.means = self.means + errors / self.length

    def _survey(self) -> None:
        """Find the columns' sums and the entries' size in one pass, and set `scale`."""
        self.passes += 1
        x = np.random.default_rng(0).standard_normal((self.size, 1)) / self.size
        sums, magnitude = self._pass(self.operand(x), squares.add_up)
        if not (np.isfinite(sums).all() and np.isfinite(magnitude).all()):
            raise ValueError(
                f"{self._name} holds NaN or infinity, or its sums overflow. Drop or "
                "fill those entries, or rescale the data."
            )
        exponent = max(int(np.frexp(magnitude[0] / self.length)[1]), -900)
        self.scale = 2.0**-exponent if abs(exponent) > _SAFE_EXPONENT else 1.0
        self.sums: np.ndarray = sums[:, 0].conj().astype(self.dtype) * self.scale
        if self.single and abs(exponent) > _SAFE_SINGLE_EXPONENT:
            self.widen()

    def operand(self, x: np.ndarray) -> np.ndarray:
        """Return ``x`` in the precision of the products."""
        single = np.complex64 if self.dtype.kind == "c" else np.float32
        return x.astype(single if self.single else self.dtype, copy=False)

    def _one_pass(self, x: np.ndarray, step: Step | None = None) -> squares.Sums:
        """Return the product and the sums of one pass, scaled but not centred."""
        self.passes += 1
        product, sums = self._pass(self.operand(x * self.scale), step)
        return product.astype(self.dtype, copy=False) * self.scale, sums

    @property
    def dense(self) -> bool:
        return self._pass.dense

    @functools.cached_property
    def means(self) -> np.ndarray:
        """The means of A's columns, times ``scale``."""
        if not self.wide:
            return np.asarray(self.sums / self.length)
        return self._times(np.full((self.size, 1), 1 / self.size))[:, 0]

    @property
    def offsets(self) -> np.ndarray:
        """For each column of M, the norm of the means that are taken off products.

        The rounding errors of those products are relative to it.
        """
        if not self._shifts_products:
            return np.zeros(self.size)
        if self.wide:
            return np.full(self.size, np.linalg.norm(self.means))
        return np.asarray(abs(self.means) * np.sqrt(self.length))

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return ``M @ x`` in this process's memory. A must be wide."""
        assert self.wide
        return self._times(_less_mean(x) if self.centred else x)

    def _times(self, x: np.ndarray) -> np.ndarray:
        self.passes += 1
        return np.asarray(
            self.operator.matmat(self.operand(x * self.scale)), self.dtype
        )

    def normal(self, x: np.ndarray) -> np.ndarray:
        """Return ``M.H @ M @ x``, in as few passes as the width of x allows."""
        parts = [self._normal(x[:, part]) for part in self._parts(x.shape[1])]
        return np.hstack(parts, dtype=self.dtype)

    def _normal(self, x: np.ndarray) -> np.ndarray:
        if not self.centred:
            return self._one_pass(x)[0]
        x = _less_mean(x) if self.wide else x
        if self.centres_rows and self._pass.has_rows:
            y = self._from_rows(squares.Centred(self.scale, *self._centring(), x=x))
        elif self.wide:
            y = self._one_pass(x)[0]
        else:
            y, sums = self._one_pass(x, squares.Shifted(self.means @ x))
            y = y - np.outer(self.means, sums)
        return _less_mean(y) if self.wide else y

    def gram(self) -> np.ndarray:
        """Return ``M.H @ M``."""
        if self._pass.has_rows and self.size <= self._pass.widest:
            centring = self._centring() if self.centred else ()
            gram = self._from_rows(squares.Gram(self.scale, *centring))
            return gram.astype(self.dtype, copy=False)
        return self.normal(np.eye(self.size))

    def gram_of_product(self, x: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of ``M @ x``, in its upper triangle at least.

        It keeps more digits if all columns of ``x`` fit in one pass. Otherwise the
        upper triangle has the smaller errors, provided that those columns grow.
        """
        count = x.shape[1]
        if count > (self._pass.widest if self._pass.has_rows else self._width):
            return np.asarray(x.conj().T @ self.normal(x))
        x = self.operand(_less_mean(x) if self.wide and self.centred else x)
        if self._pass.has_rows:
            centring = self._centring() if self.centred else ()
            return self._from_rows(squares.GramOfProduct(self.scale, *centring, x=x))
        shift = self.means @ x if self.centred and not self.wide else 0.0
        sums = self._one_pass(x, squares.GramOfShifted(shift))[1]
        return sums.view(self.dtype).reshape(count, count)

    def total_spread(self) -> float:
        """Return the sum of the squares of A's entries, about its columns' means."""
        if self._pass.has_blocks:
            return float(
                self._from_rows(squares.SumOfSquares(self.scale, *self._centring()))
            )
        return self._remainder_by_products(np.empty((self.size, 0)))

    def remainder(self, vectors: np.ndarray) -> float:
        """Return `total_spread` of what is orthogonal to some orthonormal columns."""
        if not self._pass.has_rows:
            return self._remainder_by_products(vectors)
        function = squares.Remainder(self.scale, *self._centring(), vectors=vectors)
        return float(self._from_rows(function))

    def _remainder_by_products(self, vectors: np.ndarray) -> float:
        """Return `remainder` with no access to rows, from products with all columns."""
        total = 0.0
        for part in self._parts(self.size):
            x = np.eye(self.size, part.stop - part.start, -part.start)
            x -= vectors @ vectors[part].T
            if self.wide:
                total += np.square(self._times(_less_mean(x))).sum()
            else:
                total += self.spreads(x).sum()
        return total

    def spreads(self, x: np.ndarray) -> np.ndarray:
        """Return the sum of squares of each column of ``M @ x``, about its mean.

        A must be tall.
        """
        found = []
        for part in self._parts(x.shape[1]):
            step = squares.Spread(self.means @ x[:, part])
            found.append(self._one_pass(x[:, part], step)[1])
        return np.concatenate(found)

    @property
    def _width(self) -> int:
        """The most columns in a pass."""
        return min(pass_width(self.length), self._pass.widest, 512)

    def _parts(self, columns: int) -> Iterator[slice]:
        """Cut so many columns into runs that each fit in one pass."""
        runs = blocks.slabs(columns, 1, self._width)
        return (slice(run.start, run.stop) for run in runs)

    def _centring(self) -> tuple[np.ndarray | None, bool]:
        """Return the ``means`` and ``own_means`` with which `OnRows` centres A."""
        rows_are_features = self._pass.holds_columns != self.wide
        return (None, True) if rows_are_features else (self.means, False)

    def _from_rows(self, function: squares.OnRows) -> np.ndarray:
        """Return the sum of a function over all the stored rows, in one pass."""
        self.passes += 1
        precision = self.operand(np.zeros(0)).dtype
        return np.asarray(self._pass.sum_blocks(BlockFunction(function), precision))


def _less_mean(x: np.ndarray) -> np.ndarray:
    """Centre each column twice, as the first time leaves the mean's rounding error."""
    x = x - x.mean(axis=0)
    return np.asarray(x - x.mean(axis=0))
