"""This module has the losses of linear models, and the steps that workers run on them.

A *step* maps ``z = rows @ x``, the same rows of a table, and the numbers of these rows
in A to ``(slopes, sums)``.
The caller gets ``Aᴴ @ slopes`` and the sums, each added up over all rows. The table has
the targets, then any offsets and folds, and last the weights if there are any. Class
labels are held as *codes*: their indices among the classes. Slopes keep the precision
of z, and no step changes its inputs.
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
    """Return how far exp may go, with room left for sums of it."""
    return 50.0 if dtype == np.float32 else 300.0


def _column_sums(values: np.ndarray) -> np.ndarray:
    # NumPy's own sum is slow down the columns of a narrow array.
    return np.asarray(np.einsum("ij->j", values, dtype=float, casting="same_kind"))


def _log_of_sum(
    total: np.ndarray, first: np.ndarray | float, second: np.ndarray
) -> np.ndarray:
    """Return ``log(first + second)``, with what ``total`` lost of ``second`` put back.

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
    """The loss ``|z - y|² / 2``, for some columns of the table."""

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

    def curvatures(self, z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return np.ones_like(z)


@dataclass(frozen=True)
class Logistic:
    """The loss ``log(1 + exp(-z))`` for one code, and ``log(1 + exp(z))`` otherwise."""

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
    """The loss ``-log(softmax(z))`` at the output of each row's code."""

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
    """The loss ``exp(z) - y z``. Near overflow, exp goes on along its tangent."""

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


@dataclass(frozen=True)
class Tweedie:
    """Half the deviance of targets whose variance grows as a ``power`` of their mean.

    The mean is ``exp(z)`` with the log link, and otherwise z. `curvatures` are the
    expected second derivatives, which unlike the observed ones are never negative.
    """

    power: float
    log_link: bool
    #: A typical target. Means are computed relative to it, which delays overflow.
    scale: float
    outputs = 1

    @property
    def floor(self) -> float:
        """The least mean of the identity link. Below it, the loss is a parabola."""
        return 1e-6 * self.scale

    def _log_means(self, z: np.ndarray) -> np.ndarray:
        if self.log_link:
            return np.asarray(z.astype(float) - np.log(self.scale))
        return np.asarray(np.log(np.maximum(z.astype(float), self.floor) / self.scale))

    def _terms(self, z: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the loss, and the two terms of its derivative by the mean's log."""
        logs, limit = self._log_means(z), _largest_exponent(z.dtype) / 2
        factor, targets = self.scale ** (2 - self.power), table[:, :1] / self.scale
        integrals, powers = [], []
        for exponent in 2 - self.power, 1 - self.power:
            # Near overflow, exp goes on along its tangent.
            capped = np.minimum(exponent * logs, limit)
            powers.append(np.exp(capped))
            rise = np.expm1(capped) + powers[-1] * (exponent * logs - capped)
            integrals.append(rise / exponent if exponent else logs)
        losses = factor * (integrals[0] - targets * integrals[1])
        return losses, factor * powers[0], factor * targets * powers[1]

    def __call__(self, z: np.ndarray, table: np.ndarray) -> Answer:
        losses, first, second = self._terms(z, table)
        slopes = first - second
        if not self.log_link:
            means = np.maximum(z, self.floor)
            slopes, curvatures, below = slopes / means, first / means**2, z - means
            losses += below * (slopes + curvatures * below / 2)
            slopes += curvatures * below
        return losses[:, 0], slopes.astype(z.dtype)

    def curvatures(self, z: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        exponent = 2 * self.log_link - self.power
        logs = np.minimum(exponent * self._log_means(z), _largest_exponent(z.dtype) / 2)
        return np.asarray(self.scale**exponent * np.exp(logs), z.dtype)

    def observed_curvatures(self, z: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Return the second derivatives of each row's own loss."""
        _, first, second = self._terms(z, table)
        if self.log_link:
            return np.asarray((2 - self.power) * first - (1 - self.power) * second)
        both = (1 - self.power) * first + self.power * second
        return np.asarray(both / np.maximum(z, self.floor) ** 2)


#: The losses that have second derivatives.
BuiltIn: TypeAlias = Squared | Logistic | Multinomial | Poisson | Tweedie
Loss: TypeAlias = BuiltIn | UsersLoss


@dataclass(frozen=True, eq=False)
class Weights:
    """Says where the rows' weights come from, and reads them from the table."""

    #: Whether the table's last column holds weights.
    in_table: bool = False
    #: A further factor for each code.
    by_code: np.ndarray | None = None

    def __call__(self, table: np.ndarray) -> np.ndarray | None:
        """Return one weight for each row, or None if all are 1."""
        weights = table[:, -1] if self.in_table else None
        if self.by_code is None:
            return weights
        factors: np.ndarray = self.by_code[table[:, 0].astype(np.intp)]
        return factors if weights is None else factors * weights

    def of_all(self, table: np.ndarray) -> np.ndarray:
        """Return one weight for each row, even if all are 1."""
        weights = self(table)
        return np.ones(len(table)) if weights is None else weights


def with_offset(z: np.ndarray, table: np.ndarray, column: int | None) -> np.ndarray:
    """Return z plus the offsets in this column of the table, if there is one."""
    return z if column is None else np.add(z, table[:, column, None], dtype=z.dtype)


@dataclass(frozen=True, eq=False)
class Gradient:
    """The step for a loss's gradient.

    Its sums are the loss, and then the real parts of the derivatives by the intercepts.
    """

    loss: Loss
    weights: Weights
    intercepts: np.ndarray
    #: The table's column of offsets, if it has one.
    offset: int | None = None

    @property
    def users_name(self) -> str | None:
        """The name of the loss if a user wrote it, so that workers treat it as such."""
        return self.loss.function.name if isinstance(self.loss, UsersLoss) else None

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray, table: np.ndarray, rows: Ranges) -> Answer:
        z = with_offset(z + self.intercepts, table, self.offset)
        losses, slopes = self.loss(z, table)
        if (weights := self.weights(table)) is not None:
            losses = losses * weights
            slopes *= weights[:, None]
        return slopes, np.append(losses.sum(dtype=float), _column_sums(slopes.real))


@dataclass(frozen=True, eq=False)
class GramStep:
    """The step that multiplies the Gram matrix of ``[A, 1]`` by x and its intercepts.

    Its sums are the real part of the product's last row.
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
    """The step that does `GramStep` for each pair of outputs, weighted by curvature.

    The first columns of x are the point at which the loss is differentiated.
    """

    loss: BuiltIn
    weights: Weights
    intercepts: np.ndarray
    pairs: np.ndarray
    offset: int | None = None

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray, table: np.ndarray, rows: Ranges) -> Answer:
        z, outputs = np.add(z, self.intercepts, order="F"), self.loss.outputs
        point = with_offset(z[:, :outputs], table, self.offset)
        curvatures = self.loss.curvatures(point, self.pairs)
        if (weights := self.weights(table)) is not None:
            curvatures *= weights[:, None]
        slopes = np.multiply(curvatures.T[:, None], z.T[outputs:], order="C")
        slopes = slopes.reshape(len(self.pairs) * (z.shape[1] - outputs), len(z)).T
        return slopes, _column_sums(slopes)


@dataclass(frozen=True, eq=False)
class Moments:
    """The step that measures the mean and the spread of each column of z.

    Its sums are ``Σ w d`` and ``Σ w d²`` of the distance d from a guess at the mean,
    and then ``Σ z²``.
    """

    weights: Weights
    means: np.ndarray

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray, table: np.ndarray, rows: Ranges) -> Answer:
        weights = self.weights.of_all(table)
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
    If there are offsets, their weighted sum comes last.
    """

    FAULTS = ("matrix", "weight", "not finite", "negative", "zero", "offset")

    weighted: bool
    probes: int
    #: How many codes there may be, or 0 if the targets are not labels.
    codes: int = 0
    #: How many columns of the table are targets. By default, all but the weights.
    width: int | None = None
    #: The table's column of offsets, if it has one.
    offset: int | None = None

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray, table: np.ndarray, rows: Ranges) -> Answer:
        targets, weights = (
            (table[:, :-1], table[:, -1]) if self.weighted else (table, None)
        )
        targets, faults = targets[:, : self.width], dict.fromkeys(self.FAULTS, 0)
        faults["zero"] = int(not targets.all())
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
        if self.offset is not None:
            offsets = table[:, self.offset]
            faults["offset"] = int(not np.isfinite(offsets).all())
            total = offsets.sum() if weights is None else weights @ offsets
            summary = np.append(summary, total)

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
