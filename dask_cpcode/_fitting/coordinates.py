"""This module gives `minimize` coordinates in which the Hessian is near the identity.

`expand` turns a flat vector of coordinates into a change of the parameters, and
`contract` is its transpose, for gradients. `size` measures a gradient: half its square
estimates how far the objective is above its minimum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from dask_cpcode._errors import AccuracyWarning
from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.data import Data
from dask_cpcode._fitting.problem import Problem
from dask_cpcode._operator import accuracy

#: A singular value of standardised data that is above this is no exact dependency.
_FAINT = 1e-4


class Scaled:
    """Centres and scales each column. It costs no pass, and suits any width.

    ``curvature`` is a typical second derivative of a row's loss.
    """

    def __init__(self, problem: Problem, columns: Columns, curvature: float) -> None:
        self._problem, self._means = problem, columns.means
        live = columns.spreads > 0
        roots = np.hypot(np.sqrt(curvature) * columns.spreads, np.sqrt(problem.l2))
        scales = live / np.where(live, roots, 1)
        last = [curvature**-0.5] * problem.intercept
        self._scales = self._yardstick = np.append(scales, last)[:, None]
        if not problem.l2 and problem.data.rows <= live.sum():
            # Many fits are perfect, and only one scale for all leads to the shortest.
            scales = live * np.median(scales[live])
            self._scales = np.append(scales, last)[:, None]

    def expand(self, u: np.ndarray) -> np.ndarray:
        x = self._scales * u.reshape(len(self._scales), -1)
        if self._problem.intercept:
            x[-1] -= self._means @ x[:-1]
        return np.asarray(x)

    def _centred(self, jac: np.ndarray) -> np.ndarray:
        if not self._problem.intercept:
            return jac
        return np.asarray(jac - np.outer(np.append(self._means, 0), jac[-1]))

    def contract(self, jac: np.ndarray) -> np.ndarray:
        return np.ravel(self._scales * self._centred(jac))

    def size(self, jac: np.ndarray) -> float:
        return float(np.linalg.norm(self._yardstick * self._centred(jac)))


@dataclass(frozen=True, eq=False)
class Whitened:
    """Undoes the columns' correlations too, and leaves out their dependencies."""

    #: Changes of one output's parameters, as columns.
    directions: np.ndarray
    #: Changes that alter no prediction. Their coefficients are orthonormal.
    null: np.ndarray
    #: Whitens the directions of all outputs together, at some point.
    mixing: np.ndarray | None = None
    #: Factors by which `size` counts each coordinate, so that rows of little curvature
    #: are not overlooked.
    strides: np.ndarray | None = None

    def expand(self, u: np.ndarray) -> np.ndarray:
        u = u if self.mixing is None else self.mixing @ u
        return np.asarray(self.directions @ u.reshape(self.directions.shape[1], -1))

    def contract(self, jac: np.ndarray) -> np.ndarray:
        u = np.ravel(self.directions.T @ jac)
        return u if self.mixing is None else np.asarray(u @ self.mixing)

    def size(self, jac: np.ndarray) -> float:
        u = self.contract(jac)
        return float(np.linalg.norm(u if self.strides is None else u * self.strides))

    def shortest(self, x: np.ndarray, columns: int) -> np.ndarray:
        """Return the parameters of least coefficients that predict as ``x`` does."""
        return np.asarray(x - self.null @ (self.null[:columns].T @ x[:columns]))


def whiten(
    problem: Problem, columns: Columns, curvature: float, cutoff: float = 0.0
) -> Whitened:
    """Factor the Hessian that the problem has if each row's curvature is the same.

    Singular values of the standardised data count as zero below ``cutoff`` times the
    largest, and wherever rounding could have made them. If such a one is not rounding
    after all, that is a warning.
    """
    data, width = problem.data, problem.data.columns
    live = np.append(columns.spreads > 0, np.ones(int(problem.intercept), bool))
    spreads = np.append(columns.spreads, 1)[: len(live)]
    standard = np.eye(len(live))[:, live] / spreads[live]
    if problem.intercept:
        standard[-1] -= columns.means @ standard[:-1]
    if not live.any():
        return Whitened(standard, standard)

    sizes = np.sqrt(curvature) * np.append(columns.sizes, 1)[: len(live), None]

    def terms(directions: np.ndarray) -> np.ndarray:
        """What the rounding errors of a product with each are relative to."""
        return np.asarray(np.linalg.norm(sizes * directions, axis=0))

    def measure(directions: np.ndarray) -> np.ndarray:
        gram = directions.T @ problem.times_gram(directions)
        return _symmetric(curvature * gram, problem)

    def penalty(directions: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(problem.l2) * directions[:width])

    gram = measure(standard)
    least = data.noise * terms(standard) * curvature**0.5
    null = standard[:, :0]
    if problem.l2:
        hessian = gram + penalty(standard).T @ penalty(standard)
        scales = np.maximum(hessian.diagonal(), least) ** -0.5
        values, vectors = _eigh(hessian * np.outer(scales, scales))
        directions, roots = standard * scales @ vectors, np.sqrt(abs(values))
        doubt = max(data.eps ** (1 / 3), data.noise * terms(standard * scales).max())
        if values[0] > doubt * values[-1] ** 0.5:
            return Whitened(directions / roots, null)

    scales = np.maximum(gram.diagonal(), least) ** -0.5
    standard *= scales
    values, vectors = _eigh(gram * np.outer(scales, scales))
    floor = min(data.noise * terms(standard).max() * values[-1], 0.01)
    roots = np.sqrt(np.maximum(values, floor))
    if values[0] < floor:
        # A Gram matrix has half the digits of the data. A second one, of the data as
        # the first has whitened it, finds the other half.
        values, again = _eigh(measure(standard @ vectors / roots))
        factor = np.sqrt(abs(values))[:, None] * again.T * roots
        _, roots, turn = scipy.linalg.svd(factor)
        vectors = vectors @ turn.T
    directions = standard @ vectors
    blur = 4 * np.sqrt(data.eps * floor)  # What the second one cannot tell from zero.
    if problem.l2:
        # A weak penalty would let rounding errors choose among equal fits, so the
        # exact dependencies go first. The best fit has no part along them.
        exact = roots <= np.minimum(data.rounding * terms(directions) + blur, _FAINT)
        null = _orthonormal(directions[:, exact], width)
        rest = Whitened(standard, null).shortest(directions[:, ~exact], width)
        lengths = np.hypot(roots[~exact], np.linalg.norm(penalty(rest), axis=0))
        factor = np.vstack([np.diag(roots[~exact]), penalty(rest)]) / lengths
        _, roots, turn = scipy.linalg.svd(factor, full_matrices=False)
        directions = rest / lengths @ turn.T

    noise = data.noise * terms(directions)
    # The intercept's own singular value is 1, and it must stay.
    kept = roots > np.maximum(cutoff * roots.max(initial=0), noise).clip(max=0.5)
    _warn_of_dropped(data, roots[~kept] - blur, terms(directions[:, ~kept]), cutoff)
    null = _orthonormal(np.hstack([null, directions[:, ~kept]]), width)
    basis = Whitened(directions[:, kept] / roots[kept], null)
    return replace(basis, directions=basis.shortest(basis.directions, width))


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scipy.linalg.eigh(matrix, driver="evd")


def _orthonormal(directions: np.ndarray, width: int) -> np.ndarray:
    """Return directions of the same span, with orthonormal coefficients."""
    if not directions.size:
        return directions
    _, triangle = scipy.linalg.qr(directions[:width], mode="economic")
    return np.asarray(scipy.linalg.solve_triangular(triangle, directions.T, "T").T)


def _warn_of_dropped(
    data: Data, roots: np.ndarray, terms: np.ndarray, cutoff: float
) -> None:
    """Warn, unless the singular values ``roots`` come from exact dependencies."""
    # Beside a large offset, rounding hides even a plain difference between columns.
    unsure = (roots > data.rounding * terms) | (data.rounding * terms > _FAINT)
    if not unsure.any():
        return
    if (roots > data.noise * terms).any():
        fix = f"They are below tol={cutoff:g}: lower it to keep them."
    else:
        fix = f"{data.dtype} cannot resolve them. {data.remedy}"
    message = (
        f"The columns of {data.names.matrix} are nearly dependent, and the fit leaves "
        f"out {unsure.sum()} direction(s) that may matter. {fix}"
    )
    accuracy.warn(AccuracyWarning(message))


def newton(problem: Problem, basis: Whitened, x: np.ndarray, low: float) -> Whitened:
    """Return ``basis``, mixed so that the Hessian at ``x`` is the identity.

    Predictions matter in full down to rows of ``low`` times the typical curvature.
    """
    hessian = _symmetric(problem.hessian(x, basis.directions), problem)
    if (outputs := problem.loss.outputs) > 1:
        # Adding the same to every class changes nothing, and is not worth a long step.
        shift = np.full((outputs, outputs), hessian.diagonal().max() / outputs)
        hessian += np.kron(np.eye(basis.directions.shape[1]), shift)
    values, vectors = _eigh(hessian)
    floor = 16 * problem.data.eps * max(values[-1], 1e-9)
    roots = np.sqrt(np.maximum(abs(values), floor))
    # Below the floor, the true curvature may be any.
    strides = roots / np.maximum(np.where(values > floor, values, 0), low)
    return replace(basis, mixing=vectors / roots, strides=np.maximum(strides, 1))


def _symmetric(matrix: np.ndarray, problem: Problem) -> np.ndarray:
    if not np.isfinite(matrix).all():
        raise ValueError(
            f"Products with {problem.data.names.matrix} overflow. Rescale the data."
        )
    return np.asarray((matrix + matrix.T) / 2)
