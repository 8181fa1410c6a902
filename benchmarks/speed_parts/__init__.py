"""These modules are the parts of ``python -m benchmarks.speed``."""
