"""Renders a coded array as HTML for notebooks, and says in words how it is protected.

The view has a summary, a drawing of the stripes, and a row for each worker. All of it
comes from the scheduler's last report, so it never waits for the cluster. The colours
suit light and dark pages alike.
"""

from __future__ import annotations

from dask.utils import format_bytes

from dask_cpcode._cluster.client.remote import RemoteArray
from dask_cpcode._codes import sizing
from dask_cpcode._display.tabular import cell
from dask_cpcode._stripes.layout import Layout
from dask_cpcode._stripes.operations import Direction
from dask_cpcode._stripes.spec import Spec

_FILL = {"rows": "#ECB172", "parity": "#5B9BD5"}
_ALERT = "#E5484D"
_HEIGHT = 90


def protection(spec: Spec, array: RemoteArray) -> str:
    """Return a few words on which faults the array survives at present."""
    shares, main = array.report.shares, array.placement.main
    if main.lost:
        return "lost"
    short, wanted = main.shortfall, array.placement.layout.stragglers
    if short and short.stragglers < wanted:
        return (
            f"{'partly ' if short.stragglers else 'not '}protected: survives "
            f"{short.stragglers} of {wanted} stragglers, for lack of memory"
        )
    if spec.n == spec.k:
        return "no redundancy"
    if vacant := sum(share.worker is None for share in shares):
        return f"not fully protected: {vacant} of its workers are missing"
    if main.built[0] < main.built[1]:
        return f"not yet protected: {100 * main.built[0] // main.built[1]}% built"
    if short:
        if short.kinds:
            return "protected, but not in every kind of product, for lack of memory"
        return "protected, with redundancy on disk"
    hosts = [share.host for share in shares]
    if len(set(hosts)) == spec.n:
        return "protected"
    if sizing.host_load(hosts, array.placement.layout.sets) <= spec.n - spec.k:
        return "protected, also from losing a host"
    return "protected, but not from losing a host"


def render(spec: Spec, array: RemoteArray, direction: Direction, transport: str) -> str:
    """Return the HTML for an array, or for its transpose, as ``direction`` says."""
    shares, layout, counters = (
        array.report.shares,
        array.placement.layout,
        array.stats.counters_by_direction[direction],
    )
    straggling = array.stragglers()
    states = [
        "straggling"
        if share.worker in straggling
        else {"vacant": "no worker"}.get(share.status, share.status)
        for share in shares
    ]
    sizes = [share.nbytes for share in shares]
    total, most = format_bytes(sum(sizes)), format_bytes(max(sizes))
    facts = {
        "Shape": direction.orient(spec.shape),
        "Data type": spec.dtype,
        "Code": f"{spec.scheme} ({spec.n},{spec.k}): any {spec.k} of {spec.n} answer",
        "Chosen": spec.reason or "by scheme=",
        "State": protection(spec, array),
        "Bytes added": f"{total}, at most {most} each",
        "Transport": transport,
        "Products": f"{counters.products}, {counters.rescued} rescued by coding",
    }
    summary = "".join(
        f"<tr>{cell(name, 'th')}{cell(value)}</tr>" for name, value in facts.items()
    )
    header = ("Position", "Worker", "Bytes added", "State")
    workers = "".join(
        "<tr>"
        + cell(position)
        + cell(
            _worker_label(share.name, share.worker.address if share.worker else None)
        )
        + cell(format_bytes(share.nbytes))
        + cell(
            state, style="" if state == "ready" else f"color:{_ALERT};font-weight:bold"
        )
        + "</tr>"
        for position, (share, state) in enumerate(zip(shares, states, strict=True))
    )
    return (
        '<div><div style="display:flex;flex-wrap:wrap;gap:24px;align-items:center">'
        f"<table>{summary}</table>{_drawing(layout, states)}</div>"
        f"<details{' open' * (spec.n <= 12)}><summary>Workers</summary><table>"
        f"<tr>{''.join(cell(name, 'th') for name in header)}</tr>{workers}"
        "</table></details></div>"
    )


def _worker_label(name: str | None, address: str | None) -> str:
    return f"{name} ({address})" if name != address else address or ""


def _drawing(layout: Layout, states: list[str]) -> str:
    """Return an SVG of the first set's rows and parity, with a column for each worker.

    It shows one rotation of the stripes, and fades the workers that are not ready.
    """
    members = layout.sets[0]
    stripes = [layout.stripes[at] for at in layout.stripes_by_set[0][: len(members)]]
    pitch, step = min(34, 420 / len(members)), _HEIGHT / len(stripes)
    parts = []
    for column, position in enumerate(members):
        x, state = 2 + column * pitch, states[position]
        for row, stripe in enumerate(stripes):
            if position in stripe.positions:
                parity = stripe.positions.index(position) in stripe.parity_slots
                parts.append(
                    f'<rect x="{x:.1f}" y="{2 + row * step:.1f}" '
                    f'width="{0.8 * pitch:.1f}" height="{0.9 * step:.1f}" '
                    f'fill="{_FILL["parity" if parity else "rows"]}" '
                    f'fill-opacity="{1 if state == "ready" else 0.25}">'
                    f"<title>{position}: {state}</title></rect>"
                )
        if pitch >= 18:
            parts.append(_text(x + 0.4 * pitch, _HEIGHT + 17, position, "middle"))
    for index, kind in enumerate(["rows"] if layout.copies else _FILL):
        x, y = 2 + 66 * index, _HEIGHT + 26
        parts.append(
            f'<rect x="{x}" y="{y}" width="11" height="11" fill="{_FILL[kind]}"/>'
        )
        parts.append(_text(x + 15, y + 10, kind, "start"))
    width = max(130, len(members) * pitch + 4)
    return (
        f'<svg width="{width:.0f}" height="{_HEIGHT + 42}" '
        f'role="img" aria-label="The stripes by position">{"".join(parts)}</svg>'
    )


def _text(x: float, y: float, text: object, anchor: str) -> str:
    return (
        f'<text x="{x:.1f}" y="{y}" font-size="12" text-anchor="{anchor}" '
        f'fill="currentColor">{text}</text>'
    )
