"""Stripes on a Dask cluster. No algebra. Private.

::

    client/                    scheduler/                      worker/
    ───────                    ──────────                      ───────
    Session ── Open, Follow ─▶ CodedArrayPlugin ── Build ────▶ WorkerExtension
            ◀─ Report ───────                   ◀─ Made ─────
    Product ── Multiply, as a task or directly ──────────────▶

The scheduler owns the pieces, so they heal whichever clients come and go. An array
has *tables*: number 0 is A, and the others hold the targets of a fit beside its rows.
"""
