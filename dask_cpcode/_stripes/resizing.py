"""Decides when an array follows the cluster's size, and lays it out for the new one.

These are pure functions, which the scheduler calls with its own clock and workers.
Resizing encodes the whole matrix again, so an array waits for the number of workers to
settle first.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from dask_cpcode._codes import sizing
from dask_cpcode._stripes.layout import Layout
from dask_cpcode._stripes.schemes import Capacity, LayoutInputs, SchemeChooser
from dask_cpcode._stripes.spec import Spec

#: Two numbers of workers differ *much* from this ratio on.
_MUCH = 1.2
#: The seconds for which a new size must hold, and the longest that an array waits for
#: that if the size differs much from its own, or only a little.
SETTLE, _LONGEST_IF_MUCH, _LONGEST = 3.0, 15.0, 60.0


class Trend(NamedTuple):
    """The number of workers that an array could use, and how long that has been so.

    The scheduler keeps one for each array, and replaces it with `after`.
    """

    size: int
    #: Since when the size has had this value, and since when it has differed from the
    #: array's own.
    steady_since: float
    apart_since: float

    def after(self, size: int, n: int, now: float) -> Trend:
        """Return the trend once an array on n workers could use ``size`` of them."""
        steady = self.steady_since if size == self.size else now
        return Trend(size, steady, now if n in (size, self.size) else self.apart_since)


def is_due(n: int, stragglers: int, trend: Trend, patience: float, now: float) -> bool:
    """Return whether an array on n workers should move to ``trend.size`` now.

    ``patience`` is the seconds to wait for lost workers to be replaced.
    """
    size, steady, apart = trend.size, now - trend.steady_since, now - trend.apart_since
    if size in (0, n):
        return False
    much = max(size, n) >= _MUCH * min(size, n)
    if apart >= (_LONGEST_IF_MUCH if much else _LONGEST):
        return True
    if size > n:
        return much and steady >= SETTLE
    # While parity covers for the missing workers, their replacements are worth a wait.
    return steady >= (patience if n - size <= stragglers else min(SETTLE, patience))


def size_for(request: sizing.CodeRequest, workers: int) -> int:
    """Return how many of these workers an array with this request can use."""
    most = request.k + sizing.MAX_STRAGGLERS if request.k else sizing.MAX_WORKERS
    return min(workers, most)


def lay_out_again(
    spec: Spec,
    layout_inputs: LayoutInputs,
    hosts: Sequence[Hashable],
    workers: Sequence[Capacity],
    chunks: Sequence[tuple[int, int | None]],
) -> tuple[Spec, Layout]:
    """Return the spec and the layout of an array for other workers.

    The user's arguments are kept as far as those workers allow.
    """
    request, n = layout_inputs.request, len(workers)
    stragglers = None if request.stragglers is None else min(request.stragglers, n - 1)
    k = request.k and min(request.k, n)
    request = dataclasses.replace(request, k=k, stragglers=stragglers, storage=None)
    reason = spec.reason
    if layout_inputs.sparse and request.scheme == "auto":
        # The sample tells only how the first code fills in.
        kept = spec.scheme if spec.k < spec.n else "replicate"
        request = dataclasses.replace(request, scheme=kept)

    def choose(request: sizing.CodeRequest) -> tuple[Spec, Layout]:
        arranged = request.arrange(hosts, request.sizes(n)[1])
        matrix = (spec.shape, spec.dtype, layout_inputs.sparse)
        chooser = SchemeChooser(
            request, *matrix, *arranged, workers, chunks, layout_inputs.census
        )
        scheme, why = chooser.choose()
        if reason and scheme == "cp" and not chooser.is_accurate(scheme):
            scheme = "quaternion"
        return chooser.spec(scheme, why or reason), chooser.layout(scheme)

    try:
        return choose(
            dataclasses.replace(request, storage=layout_inputs.request.storage)
        )
    except ValueError:  # So few workers must hold more than that.
        return choose(request)
