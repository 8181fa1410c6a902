"""Erasure codes over groups of rows, in NumPy alone. This package is private.

A code spreads a small *group* of rows over n positions, so that any k of them give all
the rows back. `base` has the interface and its words. `cross_parity` is the paper's
code, which `peeling` decodes, and `quaternion` and `reed_solomon` are decoded by
`dense`. `sizing` turns the user's arguments into codes.

`_stripes` applies a code to every group of a stripe. What is a position here is a slot
of the stripe there.
"""
