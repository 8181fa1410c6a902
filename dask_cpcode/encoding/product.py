"""The two ends of a product: x as the workers get it, and the result from answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
import scipy.sparse

from dask_cpcode.encoding.layout import Layout
from dask_cpcode.encoding.tiles import EMPTY_ROW, TileFacts
from dask_cpcode.stripes import blocks


class RowFacts:
    """The facts of all tiles, arranged for finishing products."""

    def __init__(self, layout: Layout, tiles: Sequence[TileFacts]) -> None:
        self.dense = not any(facts.sparse for facts in tiles)
        self.non_finite: Any = None
        if not layout.code.mixes_rows:
            return
        padded_rows = layout.groups * layout.code.group_rows
        self.exponents = np.zeros((layout.bands, padded_rows, 1), np.int16)
        entries = []
        for index, facts in enumerate(tiles):
            rows, columns = layout.tile(index)
            band = index * layout.bands // layout.pieces
            assert facts.exponents is not None
            self.exponents[band, rows, 0] = facts.exponents
            if facts.non_finite is not None:
                row, column, value = facts.non_finite
                entries.append((row + rows.start, column + columns.start, value))
        if entries:
            row, column, value = map(np.concatenate, zip(*entries, strict=True))
            self.non_finite = scipy.sparse.coo_array(
                (value, (row, column)), layout.shape
            )
        one = np.finfo(blocks.float_dtype(layout.dtype)).dtype.type(1)
        with np.errstate(under="ignore"):
            self.scales = np.ldexp(one, self.exponents)
        self.empty = np.flatnonzero(self.exponents == EMPTY_ROW)


class Operand:
    """One product's ``x``, copied and converted for the workers.

    Attributes
    ----------
    sent : numpy.ndarray
        What each piece is multiplied by: always 2-D, and int64 for an exact product.
    dtype : numpy.dtype
        The dtype of the result.
    """

    def __init__(self, layout: Layout, x: np.ndarray, rows: RowFacts | None) -> None:
        self.layout = layout
        self.dtype = np.result_type(layout.dtype, x.dtype).newbyteorder("=")
        self._shape = (layout.shape[0], *x.shape[1:])
        self._finite = True
        self._shifts: np.ndarray | None = None
        self._nan_columns: np.ndarray | None = None
        if x.ndim == 1:
            x = x[:, None]

        if self.dtype.kind in "biu":
            if not layout.code.exact:
                raise ValueError(
                    f"scheme={layout.code.scheme!r} cannot be exact for integers, and "
                    f"A is {layout.dtype} and x is {x.dtype}. Use scheme='cp' or "
                    "'replicate', or x.astype(float) for a rounded result."
                )
            self.sent = self._x = np.array(x, np.int64, order="C")
            return
        held = blocks.float_dtype(layout.dtype)
        self.sent = self._x = np.array(x, np.result_type(held, x.dtype), order="C")
        if layout.code.mixes_rows and x.size:
            self._tame(dense=rows is not None and rows.dense)
        if held.kind == "f":  # Two real columns cost less than a complex copy of A.
            self.sent = blocks.real_parts(self.sent)

    def _tame(self, dense: bool) -> None:
        """Keep x from overflowing the scaled rows, and note what is not finite."""
        peaks = self._peaks(abs(blocks.real_parts(self.sent)))
        if not np.isfinite(peaks).all():
            nan_columns = np.isnan(peaks)
            if dense and nan_columns.any():
                # Every row meets the NaN, so there is nothing to wait for.
                self._nan_columns = nan_columns
                self.sent = np.where(nan_columns, 0, self.sent)
            sizes = abs(blocks.real_parts(self.sent))
            self._finite = bool(np.isfinite(sizes).all())
            peaks = self._peaks(np.nan_to_num(sizes, nan=0, posinf=0))
        shifts = np.frexp(peaks)[1]
        if not self._finite and not self.layout.code.plain_positions:
            raise ValueError(
                f"x holds NaN or infinity, which scheme={self.layout.code.scheme!r} "
                "cannot decode. Use scheme='cp' or 'replicate', or make x finite."
            )
        if abs(shifts).max() > np.finfo(peaks.dtype).maxexp // 4:
            self._shifts = np.repeat(shifts, 2 if self.sent.dtype.kind == "c" else 1)
            with np.errstate(under="ignore"):
                scaled = np.ldexp(blocks.real_parts(self.sent), -self._shifts)
            self.sent = scaled.view(self.sent.dtype)

    def _peaks(self, sizes: np.ndarray) -> np.ndarray:
        return sizes.max(axis=0).reshape(self._x.shape[1], -1).max(axis=1)

    def suffices(self, positions: Set[int]) -> bool:
        """Whether answers from ``positions`` settle this product."""
        code = self.layout.code
        if self._finite:
            return code.suffices(positions)
        return code.suffices_plainly(positions)

    def finish(self, answers: Mapping[int, np.ndarray], rows: RowFacts) -> np.ndarray:
        """Decode the answers, and undo all that was done to A and x."""
        layout, code = self.layout, self.layout.code
        groups, columns = layout.bands * layout.groups, self.sent.shape[1]
        strips = {
            position: answer.reshape(groups, code.job_count(position), columns)
            for position, answer in answers.items()
        }
        with np.errstate(all="ignore"):
            padded_rows = layout.groups * code.group_rows
            y = code.decode(strips).reshape(layout.bands, padded_rows, columns)
            scaled = code.mixes_rows and y.dtype.kind != "i"
            if scaled:
                self._unscale(blocks.real_parts(y), rows)
            y = y[0] if layout.bands == 1 else y.sum(axis=0)
            y = y[: layout.shape[0]].view(self._x.dtype)
            if rows.non_finite is not None:
                y += rows.non_finite.tocsr() @ self._x
            if self._nan_columns is not None:
                y[:, self._nan_columns] *= np.nan
            return y.astype(self.dtype, copy=False).reshape(self._shape)

    def _unscale(self, parts: np.ndarray, rows: RowFacts) -> None:
        if self._shifts is None:
            parts *= rows.scales
        else:
            np.ldexp(parts, rows.exponents + self._shifts, out=parts)
        if rows.empty.size and parts.size:
            parts.reshape(-1, parts.shape[2])[rows.empty] += 0.0  # No -0.0.
