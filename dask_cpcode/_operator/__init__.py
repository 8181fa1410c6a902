"""How a coded array behaves as a NumPy, SciPy and Dask operator.

`CodedArray` is built on these modules. `multiplication` and `lazy` turn any operand
into products, `algebra` combines operators, `dispatch` answers NumPy's protocols, and
`result` is what a product returns. `refs` keeps the array alive on the cluster.
"""
