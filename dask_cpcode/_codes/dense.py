"""The decoder for codes whose parity is a small dense matrix times the rows.

`quaternion` and `reed_solomon` supply the coefficients. The missing rows of a group are
found by inverting the square part of them that ties those rows to the parity in use.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Set
from functools import lru_cache

import numpy as np

from dask_cpcode._codes.base import Code, Jobs


class DenseCode(Code):
    """The base of codes whose every job of parity may mix all the rows of a group.

    Every position holds ``strip_length`` jobs, so parity is no longer than data.
    Decoding divides, and so is not exact for integers.
    """

    exact = False

    @abstractmethod
    def coefficients(self) -> np.ndarray:
        """Return the weights of the parity, as an array with four axes.

        ``[j, i, r, t]`` is the weight of symbol t of data i in job r of parity j.
        """

    def job_count(self, position: int) -> int:
        return self.strip_length

    def jobs(self, position: int) -> Jobs:
        if position >= self.stragglers:
            job = np.arange(self.strip_length)
            row = job * self.k + position - self.stragglers
            return Jobs(job, row, np.ones(len(job)))
        table = self.coefficients()[position].transpose(1, 2, 0)
        table = table.reshape(self.strip_length, self.group_rows)
        job, row = np.nonzero(table)
        return Jobs(job, row, table[job, row])

    def decode(self, answers: Mapping[int, np.ndarray]) -> np.ndarray:
        sources = tuple(self.sources(answers.keys()))
        sample = answers[sources[0]]
        slots, missing, decoder = _decoder(self, sources, sample.dtype)
        groups, length, columns = sample.shape
        out = np.empty((groups, length, self.k, columns), sample.dtype)
        rows = out.reshape(groups, self.group_rows, columns)
        for batch in self.batches(groups, columns, out.dtype):
            for slot, position in enumerate(slots):
                out[batch, :, slot] = answers[position][batch]
            if len(missing):
                rows[batch, missing] = _apply(decoder, rows[batch])
        return rows

    def decode_transposed(
        self, weights: np.ndarray, present: Set[int]
    ) -> dict[int, np.ndarray]:
        sources = tuple(self.sources(present))
        slots, missing, decoder = _decoder(self, sources, weights.dtype)
        groups, _, columns = weights.shape
        out = np.empty((self.k, groups, self.strip_length, columns), weights.dtype)
        for batch in self.batches(groups, columns, out.dtype):
            moved = weights[batch].copy()
            if len(missing):
                moved[:, missing] = 0
                moved += _apply(decoder.T, weights[batch, missing])
            for slot in range(self.k):
                out[slot, batch] = moved[:, slot :: self.k]
        return dict(zip(slots, out, strict=True))

    def worst_gain(self, parity: np.ndarray, missing: np.ndarray) -> float:
        """Return the worst growth of rounding error, over many failure sets at once.

        Both arguments are ``(sets, m)``: the parity that stands in for the missing
        data, and that data, counted from 0.
        """
        blocks = self.coefficients()
        sets, size = len(parity), parity.shape[1] * self.strip_length
        square = blocks[parity[:, :, None], missing[:, None, :]].swapaxes(2, 3)
        inverse = np.linalg.inv(square.reshape(sets, size, size))
        # A job's error is in proportion to its size, and the errors are independent.
        equations = blocks.swapaxes(1, 2)[parity].reshape(sets, size, self.group_rows)
        from_parity = inverse**2 @ (equations**2).sum(axis=2, keepdims=True)
        # Less one, for the row itself, which is missing and so brings no error.
        from_data = ((inverse @ equations) ** 2).sum(axis=2, keepdims=True) - 1
        return float(np.sqrt((from_parity + from_data).max()))


def _apply(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``matrix @ rows`` for every group, as one product, in float64 at least."""
    return np.tensordot(rows, matrix, (1, 1)).swapaxes(1, 2)


@lru_cache(maxsize=256)
def _decoder(
    code: DenseCode, sources: tuple[int, ...], dtype: np.dtype
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Lay the answers out as a group, with parity in the slots of missing data.

    Returns the position in each slot, the missing rows, and the matrix that gives
    those rows from such a group.
    """
    if dtype.kind not in "fc":
        raise TypeError(
            f"scheme={code.scheme!r} cannot decode {dtype} exactly. "
            "Use scheme='cp', or floats."
        )
    parity = iter(sources)
    data = range(code.stragglers, code.n)
    slots = [at if at in sources else next(parity) for at in data]
    missing = np.flatnonzero(np.tile(np.not_equal(slots, data), code.strip_length))
    used = code.coefficients()[[at for at in slots if at not in data]]
    equations = used.transpose(2, 0, 3, 1).reshape(len(missing), code.group_rows)
    # Solve for the rows of the inverse. Its columns would square the condition number.
    square = equations[:, missing]
    inverse = np.linalg.inv(square.T).T
    if np.finfo(dtype).eps < np.finfo(float).eps:
        # LAPACK has no long double. One step of Newton's adds the digits.
        inverse = inverse.astype(np.longdouble)
        inverse += (np.eye(len(missing)) - inverse @ square) @ inverse
    decoder = -inverse @ equations
    decoder[:, missing] = inverse
    return slots, missing, decoder
