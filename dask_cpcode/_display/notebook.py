"""The notebook view of a coded array. Colours suit light and dark pages alike."""

from __future__ import annotations

from html import escape

from dask.utils import format_bytes

from dask_cpcode._display.stats import role
from dask_cpcode.old_cluster.race import Race
from dask_cpcode.encoding.layout import Layout

_FILL = {"data": "#ECB172", "parity": "#5B9BD5"}
_ALERT = "#E5484D"
_HEIGHT = 90


def render(layout: Layout, race: Race, transport: str) -> str:
    code = layout.code
    straggling = race.stragglers()
    states = [
        "straggling"
        if lane.share.worker in straggling
        else {"vacant": "no worker"}.get(lane.share.status, lane.share.status)
        for lane in race.lanes
    ]
    sizes = [lane.share.nbytes for lane in race.lanes]
    facts = {
        "Shape": layout.shape,
        "Data type": layout.dtype,
        "Code": f"{code.scheme} ({code.n},{code.k}): any {code.k} of {code.n} answer",
        "Bytes": f"{format_bytes(sum(sizes))}, at most {format_bytes(max(sizes))} each",
        "Transport": transport,
        "Products": f"{race.tally.products}, {race.tally.rescued} rescued by coding",
    }
    summary = "".join(
        f"<tr>{_cell(name, 'th')}{_cell(value)}</tr>" for name, value in facts.items()
    )
    header = ("Position", "Worker", "Share", "Bytes", "State")
    workers = "".join(
        "<tr>"
        + _cell(position)
        + _cell(_worker_label(lane.share.worker_name, lane.share.worker))
        + _cell(role(code, position))
        + _cell(format_bytes(lane.share.nbytes))
        + _cell(
            state, style="" if state == "ready" else f"color:{_ALERT};font-weight:bold"
        )
        + "</tr>"
        for position, (lane, state) in enumerate(zip(race.lanes, states, strict=True))
    )
    return (
        '<div><div style="display:flex;flex-wrap:wrap;gap:24px;align-items:center">'
        f"<table>{summary}</table>{_drawing(layout, states)}</div>"
        f"<details{' open' * (code.n <= 12)}><summary>Workers</summary><table>"
        f"<tr>{''.join(_cell(name, 'th') for name in header)}</tr>{workers}"
        "</table></details></div>"
    )


def _worker_label(name: str | None, address: str | None) -> str:
    return f"{name} ({address})" if name != address else address or ""


def _cell(value: object, tag: str = "td", style: str = "") -> str:
    # The classes keep MathJax from reading a dollar sign in a worker's name.
    return (
        f'<{tag} class="tex2jax_ignore mathjax_ignore" '
        f'style="text-align:left;padding:2px 10px;{style}">{escape(str(value))}</{tag}>'
    )


def _drawing(layout: Layout, states: list[str]) -> str:
    """A bar for each share, as tall as its rows are many."""
    code = layout.code
    pitch = min(34, 420 / code.n)
    tallest = max(map(code.job_count, range(code.n)))
    parts = []
    for position, state in enumerate(states):
        x, kind = 2 + position * pitch, role(code, position)
        height = _HEIGHT * code.job_count(position) / tallest
        look = (
            'stroke="currentColor" stroke-opacity="0.5"'
            if state == "ready"
            else f'fill-opacity="0.25" stroke="{_ALERT}" stroke-width="2" '
            'stroke-dasharray="4 3"'
        )
        parts.append(
            f'<rect x="{x:.1f}" y="2" width="{0.8 * pitch:.1f}" height="{height:.1f}" '
            f'fill="{_FILL[kind]}" {look}>'
            f"<title>{position}: {kind}, {state}</title></rect>"
        )
        if pitch >= 18:
            parts.append(_text(x + 0.4 * pitch, _HEIGHT + 17, position, "middle"))
    kinds = dict.fromkeys(role(code, position) for position in range(code.n))
    for index, kind in enumerate(kinds):
        x, y = 2 + 66 * index, _HEIGHT + 26
        parts.append(
            f'<rect x="{x}" y="{y}" width="11" height="11" fill="{_FILL[kind]}"/>'
        )
        parts.append(_text(x + 15, y + 10, kind, "start"))
    return (
        f'<svg width="{max(130, code.n * pitch + 4):.0f}" height="{_HEIGHT + 42}" '
        f'role="img" aria-label="The shares by position">{"".join(parts)}</svg>'
    )


def _text(x: float, y: float, text: object, anchor: str) -> str:
    return (
        f'<text x="{x:.1f}" y="{y}" font-size="12" text-anchor="{anchor}" '
        f'fill="currentColor">{text}</text>'
    )
