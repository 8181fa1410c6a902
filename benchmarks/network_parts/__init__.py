"""These modules are the jobs and the rows of ``python -m benchmarks.network``."""
