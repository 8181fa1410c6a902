"""The matrix files that the command line takes."""
