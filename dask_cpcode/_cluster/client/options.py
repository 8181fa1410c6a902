"""The settings that govern a coded array's products.

They are read once, from the arguments of `coded` and from ``dask.config``, and then
passed along with every product. So they hold in tasks and on aggregators too, whatever
the configuration of those processes is.
"""

from __future__ import annotations

from typing import NamedTuple

from dask_cpcode import _config


def waits_for_queue() -> bool:
    """Return whether to wait past ``cpcode.worker-wait`` for workers that are on order.

    A batch queue may take far longer than the default allows. But a limit that the user
    has set is respected.
    """
    return not _config.is_changed("worker-wait")


class Options(NamedTuple):
    """How to run the products of the array that one `coded` call returned.

    It is an immutable value, which that array keeps. Two calls that share the pieces of
    one matrix may have different options.
    """

    #: "tasks" or "direct". If the user chose neither it is None, which means tasks for
    #: ``C @ x``, and direct for solvers.
    transport: str | None
    #: "rows" to ask for parity only once a worker is late, or "all" to ask at once.
    ask: str
    #: Seconds after which a product raises `TimeoutError`, or None for no limit.
    timeout: float | None
    #: Seconds to wait for new workers when too few are left.
    patience: float
    #: Seconds that a worker may overrun its usual time before others cover for it. If
    #: it is None, it is learnt from the times of earlier products.
    grace: float | None
    #: Whether x and the answers go as raw frames where they can.
    raw: bool = True
    #: Seconds that an array which follows the cluster's size waits for a new worker,
    #: when it has none left.
    worker_wait: float = 0.0
    #: Whether that wait goes on while the cluster has workers on order.
    waits_for_queue: bool = False
    #: Whether a worker runs each product for the client. If it is None, `aggregation`
    #: decides for each product.
    aggregate: bool | None = None

    @classmethod
    def of(
        cls, transport: str | None, ask: str | None, timeout: float | str | None
    ) -> Options:
        """Check these arguments of `coded`, and take the rest from ``dask.config``."""
        limit = _config.seconds("timeout", _config.setting("timeout", timeout))
        transport = _config.setting("transport", transport)
        if transport not in (None, "tasks", "direct"):
            raise ValueError(
                f"Unknown transport {transport!r}. Use 'tasks' or 'direct'."
            )
        way: str = _config.setting("ask", ask)
        if way not in ("rows", "all"):
            raise ValueError(f"Unknown ask={way!r}. Use 'rows' or 'all'.")
        patience = _config.duration("patience")
        grace = (
            None if _config.setting("grace") == "auto" else _config.duration("grace")
        )
        raw = _config.setting("raw-frames")
        if not isinstance(raw, bool):
            raise TypeError(f"cpcode.raw-frames must be true or false, not {raw!r}.")
        worker_wait = _config.duration("worker-wait")
        aggregate = _config.setting("aggregate")
        if aggregate != "auto" and not isinstance(aggregate, bool):
            raise ValueError(
                f"cpcode.aggregate must be auto, true or false, not {aggregate!r}."
            )
        return cls(
            transport,
            way,
            limit,
            patience,
            grace,
            raw,
            worker_wait,
            waits_for_queue(),
            None if aggregate == "auto" else aggregate,
        )

    def preferring_direct(self) -> Options:
        """Return these options with the direct transport, unless the user chose one.

        A solver runs many products in a row, and tasks would add a round trip through
        the scheduler to each. A caller that is itself a task needs this too.
        """
        return self if self.transport else self._replace(transport="direct")
