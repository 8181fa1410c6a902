"""The pass over a matrix's rows, which fits, decompositions and `sum_blocks` all use.

`RowPass` in `protocol` says what a pass does. `stored` implements it for the rows that
the workers hold, and `operators` for any SciPy linear operator. `operators.row_pass`
picks the one that suits a matrix. `sum_blocks` runs a user's own function.

Before a pass, each row needs its targets. `targets` reads them, `evaluation` computes
the lazy ones, `pairing` matches them with the rows, and `alignment` does all that for a
user's own arrays.
"""
