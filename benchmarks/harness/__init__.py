"""These modules give every benchmark its clusters, matrices, faults and reports."""
