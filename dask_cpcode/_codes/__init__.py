"""Erasure codes over groups of rows. NumPy only, no Dask. Private."""
