"""Checks and converts what users pass: matrices, operands, frames and their labels.

Nothing here talks to a cluster. The layers above call these modules first, so that bad
input fails before any work is sent.
"""
