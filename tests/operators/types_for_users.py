"""What a type checker tells users. ``make lint`` checks this file; nothing runs it."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import dask.array as da
    import numpy as np
    import scipy.sparse
    from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg
    from typing_extensions import assert_type

    from dask_cpcode import CodedArray, coded
    from dask_cpcode._operator.algebra import CodedOperator
    from dask_cpcode._operator.result import Result

    def products(x: np.ndarray, lazy: da.Array, sparse: scipy.sparse.csr_array) -> None:
        C = assert_type(coded(np.eye(2)), CodedArray)
        assert_type(C @ x, Result)
        assert_type(C @ [1.0, 2.0], Result)
        assert_type(C @ sparse, Result)
        assert_type((C.T @ x).compute(), np.ndarray)
        assert_type(C @ lazy, da.Array)
        assert_type(C.matvec(x), np.ndarray)
        C.matvce(x)  # type: ignore[attr-defined]

    def operators(C: CodedArray, x: np.ndarray, lazy: da.Array) -> LinearOperator:
        normal = C.T @ C + 0.5 * aslinearoperator(np.eye(2))
        assert_type(normal, CodedOperator)
        assert_type(2 * C - C * 2, CodedOperator)
        assert_type(normal @ x, Result)
        assert_type(normal @ lazy, da.Array)
        cg(normal, x)
        return normal
