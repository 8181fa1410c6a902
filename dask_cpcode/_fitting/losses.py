"""What a fit does to the rows of ``A @ x``, on the workers that hold them.

A *step* maps ``z = rows @ x``, the same rows of a table, and the numbers of these rows
in A to ``(slopes, sums)``.
The caller gets ``Aᴴ @ slopes`` and the sums, each added up over all rows. The table has
the targets, and then the weights if there are any. Class labels are held as *codes*:
their indices among the classes. Slopes keep the precision of z, and no step changes
its inputs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import expit, softmax

from dask_cpcode._fitting.users_loss import UsersLoss
from dask_cpcode._stripes.layout import Ranges

Answer: TypeAlias = tuple[np.ndarray, np.ndarray]


def _largest_exponent(dtype: np.dtype) -> float:
    """How far exp may go, with room left for sums of it."""
    return 50.0 if dtype == np.float32 else 300.0


def _column_sums(values: np.ndarray) -> np.ndarray:
    # NumPy's own sum is slow down the columns of a narrow array.
    return np.asarray(np.einsum("ij->j", values, dtype=float, casting="same_kind"))


def _log_of_sum(
    total: np.ndarray, first: np.ndarray | float, second: np.ndarray
) -> np.ndarray:
    """``log(first + second)``, with what ``total`` lost of a tiny ``second`` put back.

    For a ``first`` of 1 that is log1p, at half the time of NumPy's.
    """
    result = first - total
    result += second
    result /= total
    result += np.log(total)
    return np.asarray(result)


# A loss is called with the predictions, which it may overwrite, and returns each row's
# loss and its derivatives. `curvatures` returns the second derivatives, with a column
# for each given pair of outputs.


@dataclass(frozen=True)
class Squared:
    """``|z - y|² / 2``, for some columns of the table."""

    columns: tuple[int, ...] = (0,)
    #: Whether the column after each holds its imaginary part.
    imaginary: bool = False

    @property
    def outputs(self) -> int:
        return len(self.columns)

    def __call__(self, z: np.ndarray, table: np.ndarray) -> Answer:
        z -= table[:, self.columns]
        if self.imaginary:
            z.imag -= table[:, np.add(self.columns, 1)]
        size = abs(z) if z.dtype.kind == "c" else z
        losses = np.einsum("ij,ij->i", size, size, dtype=float, casting="same_kind")
        losses /= 2
        return losses, z


@dataclass(frozen=True)
class Logistic:
    """``log(1 + exp(-z))`` for the rows of one code, and ``log(1 + exp(z))`` else."""

    positive: int
    outputs = 1

    def __call__(self, z: np.ndarray, table: np.ndarray) -> Answer:
        signs = (table[:, :1] != self.positive).astype(z.dtype)
        signs += signs
        signs -= 1
        z *= signs
        if z.max(initial=0) > _largest_exponent(z.dtype):
            return np.logaddexp(0, z[:, 0]), signs * expit(z)
        odds = np.exp(z, out=z)
        totals = odds + 1
        signs *= odds
        signs /= totals
        return _log_of_sum(totals, 1, odds)[:, 0], signs

    def curvatures(self, z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        odds = np.exp(-abs(z))
        return np.asarray(odds / (1 + odds) ** 2)


@dataclass(frozen=True)
class Multinomial:
    """``-log(softmax(z))`` at the output of each row's code."""

    outputs: int

    def __call__(self, z: np.ndarray, table: np.ndarray) -> Answer:
        right = table[:, 0].astype(np.intp), np.arange(len(z))
        # With the outputs first, NumPy's inner loops are long.
        scores = np.ascontiguousarray(z.T)
        scores -= scores.max(axis=0)
        losses = -scores[right]
        np.exp(scores, out=scores)
        own = scores[right]
        scores[right] = 0
        others = scores.sum(axis=0)
        scores[right] = -others  # Unlike its chance less 1, this does not cancel.
        totals = own + others
        scores /= totals
        losses += _log_of_sum(totals, own, others)
        return losses, scores.T

    def curvatures(self, z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        chances, (first, second) = softmax(z.astype(float), axis=1), pairs.T
        products = chances[:, first] * ((first == second) - chances[:, second])
        return np.asarray(products, z.dtype)


@dataclass(frozen=True)
class Poisson:
    """``exp(z) - y z``. Near overflow, exp goes on along its tangent."""

    outputs = 1

    def __call__(self, z: np.ndarray, table: np.ndarray) -> Answer:
        counts, limit = table[:, :1], _largest_exponent(z.dtype)
        if z.max(initial=0) > limit:
            means = np.exp(np.minimum(z, limit))
            losses = means * (1 + np.maximum(z - limit, 0)) - counts * z
        else:
            means = np.exp(z)
            losses = means - counts * z
        means -= counts
        return losses[:, 0], means

    def curvatures(self, z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(np.minimum(z, _largest_exponent(z.dtype))))


Loss: TypeAlias = Squared | Logistic | Multinomial | Poisson | UsersLoss


@dataclass(frozen=True, eq=False)
class Weights:
    """Where the rows' weights come from."""

    #: Whether the table's last column holds weights.
    in_table: bool = False
    #: A further factor for each code.
    by_code: np.ndarray | None = None

    def __call__(self, table: np.ndarray) -> np.ndarray | None:
        """One weight for each row, or None if all are 1."""
        weights = table[:, -1] if self.in_table else None
        if self.by_code is None:
            return weights
        factors: np.ndarray = self.by_code[table[:, 0].astype(np.intp)]
        return factors if weights is None else factors * weights


@dataclass(frozen=True, eq=False)
class Gradient:
    """Sums: the loss, and then the real parts of its derivatives by the intercepts."""

    loss: Loss
    weights: Weights
    intercepts: np.ndarray

    @property
    def users_name(self) -> str | None:
        """The name of the loss if a user wrote it, so that workers treat it as such."""
        return self.loss.function.name if isinstance(self.loss, UsersLoss) else None

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray, table: np.ndarray, rows: Ranges) -> Answer:
        losses, slopes = self.loss(z + self.intercepts, table)
        if (weights := self.weights(table)) is not None:
            losses = losses * weights
            slopes *= weights[:, None]
        return slopes, np.append(losses.sum(dtype=float), _column_sums(slopes.real))


@dataclass(frozen=True, eq=False)
class GramStep:
    """The Gram matrix of ``[A, 1]`` times the columns of x, with their intercepts.

    Sums: the real part of the product's last row.
    """

    weights: Weights
    intercepts: np.ndarray

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray, table: np.ndarray, rows: Ranges) -> Answer:
        slopes = np.add(z, self.intercepts, order="F")
        if (weights := self.weights(table)) is not None:
            slopes *= weights[:, None]
        return slopes, _column_sums(slopes.real)


@dataclass(frozen=True, eq=False)
class Hessian:
    """As `GramStep`, once for each pair of outputs, with their curvature as a weight.

    The first columns of x are the point at which the loss is differentiated.
    """

    loss: Logistic | Multinomial | Poisson
    weights: Weights
    intercepts: np.ndarray
    pairs: np.ndarray

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray, table: np.ndarray, rows: Ranges) -> Answer:
        z, outputs = np.add(z, self.intercepts, order="F"), self.loss.outputs
        curvatures = self.loss.curvatures(z[:, :outputs], self.pairs)
        if (weights := self.weights(table)) is not None:
            curvatures *= weights[:, None]
        slopes = np.multiply(curvatures.T[:, None], z.T[outputs:], order="C")
        slopes = slopes.reshape(len(self.pairs) * (z.shape[1] - outputs), len(z)).T
        return slopes, _column_sums(slopes)


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums, for each column of z: ``Σ w d`` and ``Σ w d²`` of its distance d from a
    guess at its mean, and ``Σ z²``."""

    weights: Weights
    means: np.ndarray

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray, table: np.ndarray, rows: Ranges) -> Answer:
        weights = self.weights(table)
        weights = np.ones(len(z)) if weights is None else weights
        gaps, squares = z - self.means, np.square(z, dtype=float)
        sums = [weights @ gaps, weights @ gaps**2, _column_sums(squares)]
        return np.zeros((len(z), 1), z.dtype), np.concatenate(sums, dtype=float)


@dataclass(frozen=True)
class FirstPass:
    """The first pass, which checks the data and sizes up A's columns.

    The slopes are the weights, and then `probes` columns of random numbers of variance
    w, whose products with a column of A have its sum of squares as their variance.
    With weights in the table, a last column has variance 1.

    The sums are a count for each of `FAULTS`, the sum of each column of slopes, and
    then the weight of each code. For numbers, the weight of the positive ones and the
    weighted sum of their inverses come instead, and the weighted sum of each target.
    """

    FAULTS = ("matrix", "weight", "not finite", "negative")

    weighted: bool
    probes: int
    #: How many codes there may be, or 0 if the targets are not labels.
    codes: int = 0

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray, table: np.ndarray, rows: Ranges) -> Answer:
        targets, weights = (
            (table[:, :-1], table[:, -1]) if self.weighted else (table, None)
        )
        faults = dict.fromkeys(self.FAULTS, 0)
        faults["matrix"] = int(not np.isfinite(z).all())
        faults["not finite"] = int(not np.isfinite(targets).all())
        faults["negative"] = int(targets.min(initial=0) < 0)
        if weights is not None and not ((weights >= 0) & (weights < np.inf)).all():
            faults["weight"], weights = 1, np.zeros(len(z))

        if self.codes:
            codes = targets[:, 0].astype(np.intp)
            summary = np.bincount(codes, weights, self.codes)
        else:
            summary = _column_sums(targets) if weights is None else weights @ targets
            positive = targets[:, 0] > 0
            masses = positive if weights is None else positive * weights
            inverses = masses / np.where(positive, targets[:, 0], 1)
            summary = np.append([masses.sum(), inverses.sum()], summary)

        slopes = self._slopes(z, weights, seed=rows[0].start)
        sums = [np.array([*faults.values()]), _column_sums(slopes), summary]
        return slopes, np.concatenate(sums, dtype=float)

    def _slopes(
        self, z: np.ndarray, weights: np.ndarray | None, seed: int
    ) -> np.ndarray:
        probes = self.probes + (self.weighted and self.probes > 0)
        slopes = np.empty((1 + probes, len(z)), z.real.dtype)
        slopes[0] = 1 if weights is None else weights
        if probes:
            # Each run of rows needs probes of its own, so the seed is its place in A.
            rng = np.random.default_rng(seed)
            slopes[1:] = rng.random((probes, len(z)), np.float32)
            slopes[1:] -= 0.5
            slopes[1:] *= 12**0.5
            if weights is not None:
                slopes[1:-1] *= np.sqrt(weights)
        return slopes.T
