"""What ``dask cpcode`` runs: the demo, and the readers of its files."""
