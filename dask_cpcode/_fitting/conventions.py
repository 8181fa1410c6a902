"""This module holds scikit-learn's conventions for estimators, for data on a cluster.

The linear models and the decompositions derive from `Estimator`, which checks their
parameters and their X.
"""

from __future__ import annotations

import contextlib
import functools
import numbers
import sys
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, ParamSpec, TypeAlias, TypeGuard, TypeVar

import dask
import numpy as np
from scipy.sparse.linalg import LinearOperator

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_array, validate_data
except ImportError as error:
    raise ImportError(
        "dask_cpcode.linear_model needs scikit-learn 1.7 or later, as does "
        "dask_cpcode.decomposition. Install it with pip install 'scikit-learn>=1.7', "
        "or as this package's extra, 'sklearn'. dask_cpcode.solvers works without it."
    ) from error

from dask_cpcode._encoding.coded import coded_for_passes
from dask_cpcode._inputs import features, frames
from dask_cpcode._inputs.features import Features
from dask_cpcode._inputs.matrices import Operand, check_matrix
from dask_cpcode._passes import targets
from dask_cpcode._passes.pairing import (
    from_one_evaluation,
)
from dask_cpcode._stripes import blocks

P = ParamSpec("P")
T = TypeVar("T")
Link: TypeAlias = Callable[[np.ndarray], np.ndarray]
#: A dask array for a lazy X, and else a NumPy array.
Prediction: TypeAlias = np.ndarray | Any


class Rule(NamedTuple):
    """A test of a parameter's value, and the words for the values that pass it."""

    allows: Callable[[Any], object]
    words: str


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def only(*values: object) -> Rule:
    """Return a rule that refuses values which scikit-learn supports and we do not."""
    return Rule(
        lambda value: (value is None or np.isscalar(value)) and value in values,
        f"{' or '.join(map(repr, values))}, as nothing else is supported",
    )


FLAG = Rule(lambda value: isinstance(value, bool | np.bool_), "True or False")
AMOUNT = Rule(lambda value: is_number(value) and 0 <= value < np.inf, "0 or more")
FRACTION = Rule(lambda value: is_number(value) and 0 <= value <= 1, "from 0 to 1")
COUNT = Rule(
    lambda value: isinstance(value, numbers.Integral) and int(value) >= 0,
    "an integer, 0 or more",
)


def several(rule: Rule) -> Rule:
    """Return a rule for one value that passes ``rule``, or a flat list of them."""
    return Rule(
        lambda value: (
            np.ndim(value) <= 1
            and np.size(value)
            and all(map(rule.allows, np.ravel(value).tolist()))
        ),
        f"one or more numbers, each {rule.words}",
    )


def count_or_several(rule: Rule) -> Rule:
    """Return a rule for how many values to try, or a list of values that pass."""
    return Rule(
        lambda value: (
            several(rule).allows(value)
            if np.ndim(value)
            else COUNT.allows(value) and value
        ),
        f"an integer above 0, or a list of numbers, each {rule.words}",
    )


class Estimator(BaseEstimator):  # type: ignore[misc]
    """An estimator that checks its parameters and its X, and remembers X's columns."""

    _rules: ClassVar[dict[str, Rule]]
    #: The fields of the fit's `Features`, as a dict, so that a pickle names no private
    #: class. The default stands in for models that earlier releases pickled.
    _column_labels: dict[str, Any] | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check_parameters(self) -> None:
        for name, rule in self._rules.items():
            if not rule.allows(value := getattr(self, name)):
                raise ValueError(
                    f"The {name!r} parameter of {type(self).__name__} must be "
                    f"{rule.words}. Got {name}={value!r}."
                )

    def _matrix_to_fit(self, given: object) -> Operand:
        """Check the X of a fit, and remember its columns."""
        found = _features_of(given)
        self._check_names(given, found, reset=True)
        X = self._checked(given)
        self.n_features_in_ = X.shape[1]
        self._column_labels = None
        # feature_names_in_ says all about plain names, and unpickles without pandas.
        if found and not (_has_names(given, found) and features.is_plain(found)):
            self._column_labels = found._asdict()
        return X

    def _matrix_to_apply(self, given: object) -> tuple[Operand, np.ndarray | None]:
        """Check the X of a later call, and find where its columns were in the fit.

        The positions are None if the columns are in the fit's order.
        """
        fitted, found = self._fitted_features(), _features_of(given)
        # scikit-learn's contract is to refuse names in another order, not to align
        # them, and to warn if only one side has names. It knows no other labels.
        both_named = hasattr(self, "feature_names_in_") and _has_names(given, found)
        if both_named or not (fitted and found and found.index is not None):
            self._check_names(given, found, reset=False)
        positions = features.positions(fitted, found) if fitted and found else None
        X = self._checked(given)
        if X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return X, positions

    def _fitted_features(self) -> Features | None:
        """Return the labels of the columns that the model was fitted on."""
        if self._column_labels:
            return Features(**self._column_labels)
        names = getattr(self, "feature_names_in_", None)
        return None if names is None else Features(names)

    def _check_names(self, given: object, found: Features | None, reset: bool) -> None:
        """Have scikit-learn set ``feature_names_in_``, or compare X with it."""
        header = given  # It may be a frame of another library that scikit-learn knows.
        if found and not _has_names(given, found):
            header = np.empty((0, 0))
        elif found and not frames.is_frame(given):
            header = sys.modules["pandas"].DataFrame(columns=found.index)
        validate_data(self, header, reset=reset, skip_check_array=True, ensure_2d=False)

    def _checked(self, given: object) -> Operand:
        """Return X as a real operator or array, without regard to its labels."""
        X: Operand
        if isinstance(given, LinearOperator):
            X = given
        else:
            frames.check_two_dimensions(given, "X")
            # scikit-learn takes sparse columns only if they all leave out zeros.
            as_it_is = frames.is_frame(given) and not frames.has_sparse_columns(given)
            plain = given if as_it_is else frames.unwrap(given, "X")
            if not dask.is_dask_collection(plain) and not _is_stored(plain):
                return self._in_memory(plain)
            lazy, _ = check_matrix(plain, "X")
            X = lazy.copy().compute_chunk_sizes() if np.isnan(lazy.shape[1]) else lazy
        if X.dtype.kind == "c":
            raise ValueError("Complex data not supported. Pass a real X.")
        if not X.shape[1]:
            raise ValueError("X has no columns, so there is nothing to fit.")
        return X

    def _in_memory(self, X: object) -> blocks.Block:
        """scikit-learn checks it, once it is in a form that scikit-learn takes."""
        blocks.check_container(X, "X")
        if blocks.is_sparse(X) and getattr(X, "ndim", 0) == 2:
            X = blocks.as_block(X, widen=True)
        elif isinstance(X, np.matrix):
            X = np.asarray(X)
        elif frames.is_frame(X) and not features.are_names(X.columns):
            X = X.set_axis(range(X.shape[1]), axis=1)
        block: blocks.Block = check_array(
            X, "csr", dtype=[np.float64, np.float32], estimator=self, input_name="X"
        )
        return block


def encoded(X: Operand) -> contextlib.AbstractContextManager[LinearOperator]:
    """Make an operator of a checked X, which lasts as long as the fit."""
    if isinstance(X, LinearOperator):
        return contextlib.nullcontext(X)
    return coded_for_passes(X, copies=False)


def fitting(fit: Callable[P, T]) -> Callable[P, T]:
    """Decorate ``fit``, so that it starts over if it must and its errors speak of X.

    A fit that fails leaves the estimator as it was. Otherwise the last fit's
    coefficients would be applied to the columns of the failed one.
    """
    attempts = from_one_evaluation(fit)

    @functools.wraps(fit)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        attributes = vars(args[0])
        before = dict(attributes)
        try:
            return attempts(*args, **kwargs)
        except BaseException as error:
            attributes.clear()
            attributes.update(before)
            if isinstance(error, blocks.MaskedError) and error.name == "A":
                raise blocks.MaskedError("X") from None
            raise

    return guarded


def _is_stored(X: object) -> bool:
    """Whether ``X`` is an array on disk, which only `coded` knows what to do with."""
    return hasattr(X, "chunks") and not frames.is_frame(X)


def _features_of(X: object) -> Features | None:
    frames.check_two_dimensions(X, "X")
    return features.of(X, targets.axis_labels(X, 1))


def _has_names(X: object, found: Features | None) -> bool:
    """Return True if the columns of ``X`` count as scikit-learn's feature names."""
    return bool(
        found and not frames.is_data_array(X) and features.are_names(found.index)
    )
