"""Makes the `Problem` for a loss that a user has named or written, and its targets."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dask_cpcode._fitting import losses
from dask_cpcode._fitting.data import Data, Names
from dask_cpcode._fitting.problem import Problem
from dask_cpcode._fitting.users_loss import UsersLoss
from dask_cpcode._passes import targets
from dask_cpcode._passes.operators import as_operator
from dask_cpcode._passes.pairing import Matrix, Paired, from_one_evaluation
from dask_cpcode._passes.sum_blocks import pickle_function
from dask_cpcode._stripes.blocks import Block

#: Maps the predictions and the targets to each row's loss, and to its derivative.
LossFunction = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_NAMES = Names("A", "b", "weights")


@from_one_evaluation
def named_problem(
    C: LinearOperator | Block,
    b: object,
    loss: str | LossFunction,
    weights: object,
    intercept: bool,
    l2: float,
) -> tuple[Problem, bool]:
    """Return the problem, whose data the caller closes, and whether it is complex."""
    C = as_operator(C)
    own = UsersLoss(pickle_function(loss, {})) if callable(loss) else None
    name = loss if isinstance(loss, str) else "callable"
    labels = loss in ("logistic", "multinomial")
    read = targets.as_labels if loss == "multinomial" else targets.as_numbers
    y = targets.Column("b", b, read(b, "b"), labels).flat()
    targets.check_vector(y.values, C.shape[0], "b")
    columns = [y, *targets.weights_column(weights, C.shape[0], "weights")]
    is_complex = "c" in (C.dtype.kind, y.values.dtype.kind)
    if is_complex and loss != "squared":
        raise ValueError(
            f"The {name} loss needs real data and real {'labels' if labels else 'b'}."
        )
    with closing(Paired(Matrix("A", C, C), columns)) as paired:
        data = Data(C, paired, _NAMES)
    try:
        chosen = own or _loss(name, data, is_complex)
        return Problem(data, chosen, l2, intercept), is_complex
    except BaseException:
        data.close()
        raise


def _loss(name: str, data: Data, is_complex: bool) -> losses.Loss:
    if name == "squared":
        return losses.Squared(imaginary=is_complex)
    if name == "poisson":
        return losses.Poisson()
    if name == "multinomial":
        return losses.Multinomial(len(data.classes))
    code_of = {label: code for code, label in enumerate(data.classes.tolist())}
    if not (code_of.keys() <= {0, 1} or code_of.keys() <= {-1, 1}):
        raise ValueError(
            "The logistic loss needs labels 0 and 1, or ±1, but b has "
            f"{list(code_of)[:5]}. Pass b == label."
        )
    return losses.Logistic(code_of.get(1, -1))
