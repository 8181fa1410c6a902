"""Keeps each column's digits in a fit while workers are late.

The parity of ``coded(A)`` holds every row divided by its norm. A large row that is
decoded from it takes on the rounding errors of its small neighbours, magnified by the
ratio of their norms. That swamps the columns in which it is not large itself. Parity
that is not scaled has no such fault, but a second parity costs memory. So we measure
what is at stake, and ask for it only where that is much.

An A that is striped by columns has its columns added up as they are. There, the second
parity is the scaled one.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable

import numpy as np

from dask_cpcode._cluster.client.placement import Placement
from dask_cpcode._cluster.client.work import Work, WorkResult
from dask_cpcode._errors import AccuracyWarning
from dask_cpcode._operator import accuracy
from dask_cpcode._operator.refs import ArrayRef, Origin
from dask_cpcode._stripes.blocks import float_dtype
from dask_cpcode._stripes.layout import PieceKind, Ranges
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.row_functions import ProductFunction, Step

#: With decoding's own factor, a larger loss would be more than one digit.
_HARMLESS = 4.0
_PROBES = 8

#: What each array's usual parity would cost a fit, as it takes a pass to find out.
_losses: weakref.WeakKeyDictionary[ArrayRef, float] = weakref.WeakKeyDictionary()


class Precision:
    """Asks for the parity that a fit's passes need, and warns if they lack it.

    Each `RowPass` over a coded array owns one, for as long as it lives.

    Parameters
    ----------
    direction : Direction
        The product of the stored matrix that is the product of the fit's matrix.
    run : callable
        Runs work on the array, and waits for it.

    Attributes
    ----------
    kind : str
        The parity that passes should use where it is built.
    """

    def __init__(
        self,
        origin: Origin,
        direction: Direction,
        run: Callable[[Origin, Work], WorkResult],
    ) -> None:
        ref, self._loss = origin.open_ref(), 1.0
        array, spec = ref.remote(), ref.spec
        self.kind: PieceKind = "float"
        # The transpose of what the user encoded keeps the accuracy of its products.
        if direction is not origin.direction:
            return
        self.kind = array.placement.kind_for_fits(direction)
        if self.kind == "float" or 0 in spec.shape:
            return

        def probe(count: int, step: Step) -> WorkResult:
            x = np.random.default_rng(0).standard_normal((spec.shape[1], count))
            x, function = x.astype(float_dtype(spec.dtype)), ProductFunction(True, step)
            return run(origin, Work(Direction.FORWARD, x, None, function))

        if ref not in _losses and direction is Direction.FORWARD:
            _losses[ref] = _loss_of_worst_column(probe(_PROBES, _probe))
        elif ref not in _losses:
            _losses[ref] = _spread_of_columns(probe(4 * _PROBES, _count_sizes))
        self._loss = _losses[ref]
        if self._loss > _HARMLESS:
            array.extension.soon(array.want, self.kind)

    def check(self, placement: Placement, used_other_parity: bool) -> None:
        """After a pass, warn once if it may have cost the fit digits."""
        if not self._loss > _HARMLESS:
            return
        if placement.main.rounding_error:
            cause = "Lost rows were rebuilt from sums of rows"
            fix = "Load the data again and call coded() on it"
        elif used_other_parity:
            cause = "Late workers' rows were rebuilt from sums of rows"
            fix = "Fit again once all workers respond"
        else:
            return
        digits, self._loss = np.log10(self._loss), 1.0
        message = (
            f"{cause}, and the matrix's columns differ so much in size that this may "
            f"cost the fit {np.ceil(digits):.0f} digit(s). {fix}, or scale the columns "
            "to a similar size, or give an estimator the matrix itself to encode."
        )
        accuracy.warn(AccuracyWarning(message))


def _loss_of_worst_column(probed: WorkResult) -> float:
    """Return how many times larger scaled parity makes the errors of the worst column.

    A decoded entry errs by its row's norm, times its column's size in the rows once
    they are scaled. The pass of `_probe` finds both, and the column's own size.
    """
    with np.errstate(all="ignore"):
        sizes = np.hypot.reduce(abs(probed.product).reshape(-1, 2, _PROBES), axis=2)
        own, scaled = sizes[sizes[:, 0] > 0].T
        squares, rows = probed.sums
        loss = np.sqrt(squares / rows) * (scaled / own).max(initial=0)
    return float(loss) if np.isfinite(loss) else 1.0  # A fit refuses such data.


def _probe(
    z: np.ndarray, targets: np.ndarray, numbers: Ranges
) -> tuple[np.ndarray, np.ndarray]:
    """Give random slopes, and the same divided by each row's norm.

    The sums are that of the rows' squared norms, and the number of rows that are not 0.
    """
    norms = np.sqrt(np.einsum("ij->i", np.square(abs(z), dtype=float)))[:, None]
    rng = np.random.default_rng(numbers[0].start)
    slopes = rng.random((len(z), _PROBES), np.float32) - np.float32(0.5)
    slopes = np.hstack([slopes, slopes / np.where(norms, norms, np.inf)])
    return slopes, np.array([np.square(norms).sum(), np.count_nonzero(norms)])


def _spread_of_columns(probed: WorkResult) -> float:
    """Return how many times the largest column exceeds the smallest, beyond chance."""
    found = np.flatnonzero(probed.sums)
    # The probes alone set the extremes of many equal columns about four times apart.
    return float(2.0 ** min(np.ptp(found) / 2 - 2, 100)) if len(found) else 1.0


def _count_sizes(
    z: np.ndarray, targets: np.ndarray, numbers: Ranges
) -> tuple[np.ndarray, np.ndarray]:
    """Count the rows by the binary exponent of their squared norm."""
    squares = np.einsum("ij->i", np.square(abs(z), dtype=float))
    counts = np.bincount(np.frexp(squares[squares > 0])[1] + 1100, minlength=2200)
    return np.zeros_like(z[:, :1]), counts.astype(float)
