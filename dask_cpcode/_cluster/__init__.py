"""Puts the stripes on a Dask cluster. This package is private, and has no algebra.

There is a folder for each kind of process, and none imports another. The modules beside
them have what they share, such as the messages::

    client/                        scheduler/                    worker/
    ───────                        ──────────                    ───────
    ClientExtension ─ Open ──────▶ CodedArrayPlugin ─ Build ───▶ WorkerExtension
                    ─ Follow ────▶                  ◀─ Made ────
                    ◀─ Report ────
    Product ─ requests, as tasks or directly ──────────────────▶

The scheduler owns the pieces, so they heal whichever clients come and go. A coded array
stores one or more *matrices*. Number 0 is A, and the others are *aligned arrays*, such
as the targets of a fit, whose rows lie beside A's.
"""
