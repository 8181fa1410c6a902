"""Coordinates in which the Hessian is close to the identity.

`expand` turns a flat vector of coordinates into a change of the parameters, and
`contract` is its transpose, for gradients. `size` measures a gradient: half its square
estimates how far the objective is above its minimum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from dask_cpcode._fitting.columns import Columns
from dask_cpcode._fitting.problem import Problem


class Scaled:
    """Centres and scales each column. It costs no sweep, and suits any width.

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
        return jac - np.outer(np.append(self._means, 0), jac[-1])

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

    def expand(self, u: np.ndarray) -> np.ndarray:
        u = u if self.mixing is None else self.mixing @ u
        return np.asarray(self.directions @ u.reshape(self.directions.shape[1], -1))

    def contract(self, jac: np.ndarray) -> np.ndarray:
        u = np.ravel(self.directions.T @ jac)
        return u if self.mixing is None else np.asarray(u @ self.mixing)

    def size(self, jac: np.ndarray) -> float:
        return float(np.linalg.norm(self.contract(jac)))

    def shortest(self, x: np.ndarray, columns: int) -> np.ndarray:
        """The parameters that predict as ``x`` does, with the least coefficients."""
        return np.asarray(x - self.null @ (self.null[:columns].T @ x[:columns]))


def whiten(
    problem: Problem, columns: Columns, curvature: float, cutoff: float = 0.0
) -> Whitened:
    """Factor the Hessian that the problem has if each row's curvature is the same.

    Singular values of the standardised data count as zero below ``cutoff`` times the
    largest, and wherever rounding could have made them.
    """
    data, width = problem.data, problem.data.columns
    live = np.append(columns.spreads > 0, np.ones(int(problem.intercept), bool))
    spreads = np.append(columns.spreads, 1)[: len(live)]
    standard = np.eye(len(live))[:, live] / spreads[live]
    if problem.intercept:
        standard[-1] -= columns.means @ standard[:-1]
    if not live.any():
        return Whitened(standard, standard)

    def measure(directions: np.ndarray) -> np.ndarray:
        penalised = np.sqrt(problem.l2) * directions[:width]
        gram = directions.T @ problem.times_gram(directions)
        return _symmetric(curvature * gram + penalised.T @ penalised, problem)

    sizes = np.sqrt(curvature) * np.append(columns.sizes, 1)[: len(live), None]

    def noise(directions: np.ndarray) -> np.ndarray:
        return np.asarray(data.noise * np.linalg.norm(sizes * directions, axis=0))

    hessian = measure(standard)
    scales = np.maximum(hessian.diagonal(), noise(standard) * curvature**0.5) ** -0.5
    standard *= scales
    hessian *= np.outer(scales, scales)
    values, vectors = scipy.linalg.eigh(hessian, driver="evd")
    floor = min(noise(standard).max() * values[-1], 0.01)
    roots = np.sqrt(np.maximum(values, floor))
    if values[0] < floor:
        # A Gram matrix has half the digits of the data. A second one, of the data as
        # the first has whitened it, finds the other half.
        values, again = scipy.linalg.eigh(
            measure(standard @ vectors / roots), driver="evd"
        )
        factor = np.sqrt(abs(values))[:, None] * again.T * roots
        _, roots, turn = scipy.linalg.svd(factor)
        vectors = vectors @ turn.T
    directions = standard @ vectors
    # The intercept's own singular value is 1, and it must stay.
    kept = roots > np.maximum(cutoff * roots.max(), noise(directions)).clip(max=0.5)
    null = directions[:, ~kept]
    if null.size:
        _, triangle = scipy.linalg.qr(null[:width], mode="economic")
        null = scipy.linalg.solve_triangular(triangle, null.T, "T").T
    basis = Whitened(directions[:, kept] / roots[kept], null)
    return replace(basis, directions=basis.shortest(basis.directions, width))


def newton(problem: Problem, basis: Whitened, x: np.ndarray) -> Whitened:
    """``basis``, mixed so that the Hessian at ``x`` is the identity."""
    hessian = _symmetric(problem.hessian(x, basis.directions), problem)
    if (outputs := problem.loss.outputs) > 1:
        # Adding the same to every class changes nothing, and is not worth a long step.
        shift = np.full((outputs, outputs), hessian.diagonal().max() / outputs)
        hessian += np.kron(np.eye(basis.directions.shape[1]), shift)
    values, vectors = scipy.linalg.eigh(hessian, driver="evd")
    floor = 16 * problem.data.eps * max(values[-1], 1e-9)
    return replace(basis, mixing=vectors / np.sqrt(np.maximum(abs(values), floor)))


def _symmetric(matrix: np.ndarray, problem: Problem) -> np.ndarray:
    if not np.isfinite(matrix).all():
        raise ValueError(
            f"Products with {problem.data.names.matrix} overflow. Rescale the data."
        )
    return np.asarray(matrix + matrix.T) / 2
