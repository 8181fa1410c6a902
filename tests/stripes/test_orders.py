"""The arithmetic that answers an order."""

import numpy as np
import pytest

from dask_cpcode._stripes.orders import Order, Sweep, carry_out
from dask_cpcode._stripes.pieces import Rows


class Gram:
    """Its sums tell which way was taken."""

    def __init__(self, willing):
        self.willing = willing

    def __call__(self, z, table):
        return z, np.array([len(z), 0])

    def shortcut(self, rows, table):
        if self.willing:
            return rows.conj().T @ rows, np.array([0, len(table)])
        return None


@pytest.mark.parametrize(
    ("willing", "conjugate", "sums"),
    [(True, True, [0, 12]), (False, True, [12, 0]), (True, False, [12, 0])],
)
def test_a_step_may_take_a_shortcut(willing, conjugate, sums):
    A = np.random.default_rng(0).normal(size=(12, 6)).view(complex)
    order = Order(
        (1, 2), np.eye(3, dtype=complex), sweep=Sweep(conjugate, Gram(willing))
    )
    answer = carry_out(order, [(0, Rows.of(A[:5]), None), (1, Rows.of(A[5:]), None)])
    np.testing.assert_allclose(answer.values, (A.conj() if conjugate else A).T @ A)
    assert list(answer.sums) == sums
