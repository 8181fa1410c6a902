"""scikit-learn's linear models, fitted on a coded array. Needs scikit-learn."""

# This comes first, as it says what to install if scikit-learn is missing.
import dask_cpcode._fitting.conventions  # noqa: F401

# isort: split
from dask_cpcode._fitting.linear.elastic_net import (
    ElasticNet,
    ElasticNetCV,
    Lasso,
    LassoCV,
)
from dask_cpcode._fitting.linear.generalised import (
    GammaRegressor,
    PoissonRegressor,
    TweedieRegressor,
)
from dask_cpcode._fitting.linear.least_squares import LinearRegression, Ridge
from dask_cpcode._fitting.linear.logistic import (
    LogisticRegression,
    LogisticRegressionCV,
)
from dask_cpcode._fitting.linear.ridge_cv import RidgeCV

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "Ridge",
    "RidgeCV",
    "TweedieRegressor",
]

# A pickle names this module, so that it still opens after the private files have moved.
for _name in __all__:
    globals()[_name].__module__ = __name__
