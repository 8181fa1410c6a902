"""How one `coded` call wants its products made."""

from __future__ import annotations

from typing import NamedTuple

from dask_cpcode import _config


def waits_for_queue() -> bool:
    """Whether to wait for ordered workers. A limit that the user has set is kept."""
    return not _config.is_changed("worker-wait")


class Options(NamedTuple):
    #: None unless the user chose one: tasks for ``C @ x``, and direct for solvers.
    transport: str | None
    ask: str
    timeout: float | None
    #: Seconds to wait for new workers when too few are left.
    patience: float
    #: None to learn it from the products' times.
    grace: float | None
    #: Whether x and the answers go as raw frames where they can.
    raw: bool = True
    #: Seconds to wait for a first worker, for an array that could do with one.
    worker_wait: float = 0.0
    #: Whether that wait goes on while the cluster has workers on order.
    waits_for_queue: bool = False
    #: Whether a worker runs each product for the client. None where that pays.
    aggregate: bool | None = None

    @classmethod
    def of(
        cls, transport: str | None, ask: str | None, timeout: float | str | None
    ) -> Options:
        """The arguments, checked, with defaults from ``dask.config``."""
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

    def for_solvers(self) -> Options:
        return self if self.transport else self._replace(transport="direct")
