"""The pass over a matrix's rows, which is all that fits and decompositions ask of it.

`RowPass` in `protocol` says what a pass does. `stored` implements it for the rows that
the workers hold, and `operators` for any SciPy linear operator. `operators.row_pass`
picks the one that suits a matrix.
"""
