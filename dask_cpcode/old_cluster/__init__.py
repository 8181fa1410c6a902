"""Shares on a Dask cluster. No algebra. Private.

::

    client, or a task        scheduler                     each worker
    ─────────────────        ─────────                     ───────────
    Session ── messages ───▶ Keeper ── builds, repairs ──▶ Agent
      Race  ◀─ placements ──   Placement                     multiplies
      Link  ── x and answers ──────────────────────────────▶

The keeper owns the shares, so they heal whichever clients come and go. An array
has two *sides*, encoded apart: 0 is the matrix and 1 its transpose.
"""
