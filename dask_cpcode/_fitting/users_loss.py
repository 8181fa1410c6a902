"""Lets a user's function serve as the loss of `objective` and `gradient_descent`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_cpcode._stripes.users_functions import PickledFunction


@dataclass(frozen=True)
class UsersLoss:
    """Calls ``function(z, b)`` as the losses in `losses` are called, and checks it.

    It belongs to one `Problem`, and a copy goes to the workers with each pass.
    """

    function: PickledFunction
    outputs = 1

    def __call__(
        self, z: np.ndarray, table: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        b = table[:, 0]
        b.flags.writeable = False
        result = self.function(z[:, 0], b)
        pair = isinstance(result, tuple) and len(result) == 2
        parts = [np.asarray(part) for part in (result if pair else [result])]
        if not pair or any(
            part.shape != b.shape or part.dtype.kind not in "biuf" for part in parts
        ):
            found = " and ".join(f"{p.dtype} of shape {p.shape}" for p in parts)
            raise ValueError(
                "loss(z, b) must return two real arrays shaped like z: each row's "
                f"loss, and its derivative by z. For z of shape {b.shape}, it returned "
                f"{found}. Do not add up the rows."
            )
        values, slopes = parts
        return values, slopes.astype(z.dtype)[:, None]
