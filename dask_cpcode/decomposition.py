"""scikit-learn's PCA and truncated SVD, for dense or sparse data on a cluster."""

from __future__ import annotations

import functools
import numbers
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import dask.array
import numpy as np
from scipy.sparse.linalg import LinearOperator

# First, as it says what to install if scikit-learn is missing.
from dask_cpcode._fitting.conventions import Estimator, fitting

# isort: split
import sklearn
from sklearn import decomposition
from sklearn.base import TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, check_random_state

from dask_cpcode._fitting import components, projection, svd, whitening
from dask_cpcode._fitting.likelihood import LogLikelihood
from dask_cpcode._fitting.projection import Projection
from dask_cpcode._fitting.spectrum import Spectrum, SpectrumSearch
from dask_cpcode._fitting.tall import Tall
from dask_cpcode._inputs import features, lineage
from dask_cpcode._inputs.features import Features
from dask_cpcode._inputs.matrices import Operand
from dask_cpcode._operator import accuracy, shortcut
from dask_cpcode._passes import pairing
from dask_cpcode._passes.operators import array_ref
from dask_cpcode._passes.targets import Values, by_chunks

if TYPE_CHECKING:
    import dask.dataframe

__all__ = ["PCA", "TruncatedSVD"]

_Self = TypeVar("_Self", bound="_Decomposition")


class _Decomposition(TransformerMixin, Estimator):  # type: ignore[misc]
    """The methods that `PCA` and `TruncatedSVD` share.

    It comes before scikit-learn's class among their bases. That class gives them their
    parameters and the names of their outputs.
    """

    _centred: ClassVar[bool]

    components_: np.ndarray

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.array_api_support, tags.input_tags.sparse = False, True
        return tags

    @fitting
    def fit(self: _Self, X: object, y: object = None) -> _Self:
        """Find the components.

        Parameters
        ----------
        X : anything that `coded` takes, or a CodedArray
            One sample in each row: dense or sparse, tall or wide, in any chunks.
        y : ignored

        Returns
        -------
        self
            It holds nothing on the cluster.

        Raises
        ------
        ValueError
            If ``X`` holds NaN or infinity, or is too small for ``n_components``.

        Warns
        -----
        ConvergenceWarning
            If the search does not reach ``tol``.
        """
        self._validate_params()
        with self._as_tall_operator(self._matrix_to_fit(X)) as C:
            self._decompose(C)
        return self

    @fitting
    def fit_transform(self, X: object, y: object = None) -> Any:
        """Do `fit` and then `transform`, but read a lazy ``X`` only once.

        Parameters
        ----------
        X, y
            As for `fit`.

        Returns
        -------
        array or frame of shape (samples, components)
            As from `transform`. A lazy one keeps ``X`` on the cluster while it lives.
            It reads ``X`` again if it is computed with other lazy data, so that their
            rows pair up, or if it was pickled and the original is gone.
        """
        self._validate_params()
        if self._is_computed_for_output() and dask.is_dask_collection(X):
            pairing.check_repeats(y, "y")
        if projection.is_lazy_frame(X):
            return self._fit_transform_frame(X)
        matrix = self._matrix_to_fit(X)
        if not isinstance(matrix, dask.array.Array) or lineage.is_persisted(matrix):
            with self._as_tall_operator(matrix) as C:
                self._decompose(C)
            return self._mapped(self._projection(matrix), X, matrix)
        wide = matrix.shape[0] < matrix.shape[1]
        with self._as_tall_operator(matrix, keep=not wide) as C:
            self._decompose(C)
            project = self._projection(matrix)
            if wide:  # The scores are small, so the matrix need not stay.
                quick = dask.array.from_array(projection.by_rows(project, C))
            else:
                product = svd.lazy_product(C, project.weights)
                quick = (product + project.shift).astype(self._dtype(matrix))
        kept = None if wide else array_ref(C)
        scores = shortcut.with_shortcut(
            by_chunks(project, matrix),
            svd.chunked_like(quick, matrix.chunks[0]),
            kept,
        )
        return projection.labelled(scores, X, self._score_labels())

    def _fit_transform_frame(self, X: dask.dataframe.DataFrame) -> Any:
        from dask_cpcode._passes.persisted import with_stand_in

        persisted = X.persist()
        try:
            return self.fit(persisted).transform(with_stand_in(X, persisted))
        except KeyboardInterrupt as interrupt:  # A prompt keeps the last traceback.
            del persisted
            traceback.clear_frames(interrupt.__traceback__)
            raise

    def transform(self, X: object) -> Any:
        """Project samples on the components.

        Parameters
        ----------
        X : anything that `fit` takes

        Returns
        -------
        array or frame of shape (samples, components)
            Dense, and lazy if ``X`` is. A frame gives a frame, and a ``DataArray`` a
            ``DataArray``, with the same row labels.
        """
        check_is_fitted(self, "components_")
        matrix, positions = self._matrix_to_apply(X)
        return self._mapped(self._projection(matrix).for_columns(positions), X, matrix)

    def inverse_transform(self, X: object) -> Any:
        """Turn scores back into samples.

        Parameters
        ----------
        X : array or frame of shape (samples, components)

        Returns
        -------
        array or frame of shape (samples, features)
            Dense, in the same kind of container as from `transform`, with the column
            labels of the data that the model was fitted on.
        """
        check_is_fitted(self, "components_")
        matrix = self._checked(X)
        if matrix.shape[1] != len(self.components_):
            raise ValueError(
                f"X has {matrix.shape[1]} columns, but there are "
                f"{len(self.components_)} components. Pass what transform() returns."
            )
        mean, units = self._mean_and_units()
        back = self._map(self.components_ * units[:, None], mean, matrix).for_columns(
            features.positions_of_scores(self.get_feature_names_out(), X)
        )
        names = self._fitted_features() or Features(np.arange(self.n_features_in_))
        if projection.is_lazy_frame(X):
            return projection.by_partitions(back, X, names)
        return projection.labelled(projection.by_rows(back, matrix), X, names)

    def _score_labels(self) -> Features:
        return Features(self.get_feature_names_out(), "component")

    def _as_tall_operator(
        self, X: Operand, keep: bool = False
    ) -> AbstractContextManager[LinearOperator]:
        wanted = self.n_components
        count = int(wanted) if isinstance(wanted, numbers.Integral) else None
        return svd.as_tall_operator(X, count, "n_components", keep)

    def _decompose(self, C: LinearOperator) -> None:
        name = type(self).__name__
        if C.shape[0] < 1 + self._centred:
            raise ValueError(
                f"X has {C.shape[0]} sample(s), too few for {name}. Pass one sample "
                "in each row."
            )
        dtype = svd.result_dtype(C)
        rng = np.random.default_rng(
            check_random_state(self.random_state).randint(2**31)
        )
        with svd.progress_bar(name, None) as report:
            M = Tall(C, self._centred, "X")
            found = self._learn(
                SpectrumSearch(M, svd.tolerance(self.tol, dtype), rng, report)
            )
        self.components_ = components.directions(M, found)
        self.singular_values_ = found.values / M.scale
        for attribute in vars(self).keys() & _FLOATS:
            value = np.asarray(getattr(self, attribute), dtype, order="C")
            setattr(self, attribute, value[()])
        if not found.converged:
            accuracy.warn(ConvergenceWarning(f"{name} {svd.NOT_CONVERGED}"))

    def _learn(self, search: SpectrumSearch) -> Spectrum:
        """Find the singular values, and set the attributes of this class alone."""
        raise NotImplementedError

    def _mean_and_units(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what is subtracted from samples, and what scores are divided by.

        Both are in float64.
        """
        return np.zeros(self.components_.shape[1]), np.ones(len(self.components_))

    def _dtype(self, X: Operand) -> np.dtype:
        return np.result_type(svd.result_dtype(X), self.components_)

    def _projection(self, X: Operand) -> Projection:
        mean, units = self._mean_and_units()
        weights = self.components_.T / units
        cancels = bool((mean @ mean > 1e4 * self.explained_variance_).any())
        return self._map(weights, -(mean @ weights), X, cancels)

    def _map(
        self, weights: np.ndarray, shift: np.ndarray, X: Operand, cancels: bool = False
    ) -> Projection:
        """Rows at hand are mapped in float64, as their product and shift may cancel."""
        dtype = self._dtype(X)
        narrow = functools.partial(np.asarray, dtype=dtype)
        single = () if cancels or dtype != np.float32 else (np.float16, np.float32)
        return Projection(weights, shift, narrow, single)

    def _mapped(
        self, function: Callable[[object], np.ndarray], given: object, X: Operand
    ) -> Any:
        names = self._score_labels()
        if not projection.is_lazy_frame(given):
            scores = projection.by_rows(function, X)
            return projection.labelled(scores, given, names)
        frame = projection.by_partitions(function, given, names)
        # scikit-learn converts the result itself, but knows no dask frame.
        return frame.compute() if self._is_computed_for_output() else frame

    def _is_computed_for_output(self) -> bool:
        """Return True if ``set_output`` has asked for scores in memory."""
        output = getattr(self, "_sklearn_output_config", {}).get(
            "transform", sklearn.get_config()["transform_output"]
        )
        return bool(output != "default")


class PCA(_Decomposition, decomposition.PCA):  # type: ignore[misc]
    """Principal component analysis, as `sklearn.decomposition.PCA`, on a cluster.

    The data are centred implicitly, so a sparse matrix stays sparse.

    Parameters
    ----------
    n_components : int, float, "mle" or None, default None
        How many to keep. A fraction keeps the fewest that explain more than that part
        of the variance, and None keeps all. None and ``"mle"`` need a square matrix of
        the shorter side on the client.
    whiten : bool, default False
        Whether the scores are scaled to a variance of 1. Those of a component with no
        variance beyond rounding error stay near 0.
    tol : float, default 0
        The relative error allowed in each singular value. 0 means 1e-8, or 1e-6 for
        float32.
    random_state : int, RandomState or None, default None
        For the vectors that the search starts from.
    copy, svd_solver, iterated_power, n_oversamples, power_iteration_normalizer
        Accepted, and without effect: ``X`` is never changed, and the result is
        accurate whichever solver is named.

    Attributes
    ----------
    components_ : numpy.ndarray of shape (components, features)
        Orthonormal rows, in each of which the entry of largest size is positive.
    explained_variance_, explained_variance_ratio_, singular_values_ : numpy.ndarray
        For each component. Variances are divided by ``n_samples_ - 1``.
    mean_ : numpy.ndarray of shape (features,)
    noise_variance_ : float
        The mean variance of the components that were left out.
    n_components_, n_samples_, n_features_in_ : int
    feature_names_in_ : numpy.ndarray
        Only if the columns of ``X`` have names.

    Examples
    --------
    >>> import dask.array as da
    >>> from dask_cpcode.decomposition import PCA
    >>> X = da.from_array([[0.0, 1.0], [2.0, 1.0], [4.0, 1.0]], chunks=2)
    >>> PCA(1).fit_transform(X).compute().round(6).ravel() + 0
    array([-2.,  0.,  2.])
    """

    _centred = True

    def _learn(self, search: SpectrumSearch) -> Spectrum:
        M, wanted = search.M, self.n_components
        samples = M.size if M.wide else M.length
        if wanted == "mle":
            found = components.likeliest(search)
        elif wanted is None or isinstance(wanted, numbers.Integral):
            found = search.leading(M.size if wanted is None else int(wanted))
        else:
            found = search.explaining(wanted)
        squares, left_out = np.square(found.values), M.size - len(found.values)
        rest = search.rest(found)
        self.mean_ = M.means / M.scale
        self.n_samples_, self.n_components_ = samples, len(squares)
        self.explained_variance_ = squares / (samples - 1) / M.scale / M.scale
        self.explained_variance_ratio_ = components.ratio(squares, squares.sum() + rest)
        self.noise_variance_ = (
            rest / max(left_out, 1) / (samples - 1) / M.scale / M.scale
        )
        return found

    def _mean_and_units(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean_.astype(float)
        if not self.whiten:
            return mean, np.ones(len(self.components_))
        # The variances, being squares, may have left the range of float32.
        deviations = self.singular_values_.astype(float) / np.sqrt(self.n_samples_ - 1)
        return mean, whitening.divisors(self.components_, deviations, mean)

    def score_samples(self, X: object) -> Values:
        """Return the log-likelihood of each sample, under probabilistic PCA.

        Parameters
        ----------
        X : anything that `fit` takes, but for an operator

        Returns
        -------
        numpy.ndarray or dask.array.Array of shape (samples,)
        """
        check_is_fitted(self, "components_")
        matrix, positions = self._matrix_to_apply(X)
        columns = slice(None) if positions is None else positions
        density = LogLikelihood(
            self.mean_[columns],
            self.components_[:, columns],
            self.explained_variance_,
            self.noise_variance_,
            self.whiten,
        )
        scores: Values = projection.by_rows(density, matrix)[:, 0]
        return scores

    def score(self, X: object, y: object = None) -> float:
        """Return the mean of `score_samples`.

        Parameters
        ----------
        X : anything that `score_samples` takes
        y : ignored

        Returns
        -------
        float
        """
        return float(self.score_samples(X).mean())


class TruncatedSVD(_Decomposition, decomposition.TruncatedSVD):  # type: ignore[misc]
    """`sklearn.decomposition.TruncatedSVD` on a cluster: PCA without the centring.

    Parameters
    ----------
    n_components : int, default 2
        At most the shorter side of the data.
    tol : float, default 0
        The relative error allowed in each singular value. 0 means 1e-8, or 1e-6 for
        float32.
    random_state : int, RandomState or None, default None
        For the vectors that the search starts from.
    algorithm, n_iter, n_oversamples, power_iteration_normalizer
        Accepted, and without effect: the result is accurate whichever is named.

    Attributes
    ----------
    components_ : numpy.ndarray of shape (components, features)
        Orthonormal rows, in each of which the entry of largest size is positive.
    explained_variance_, explained_variance_ratio_, singular_values_ : numpy.ndarray
        For each component. Variances are divided by the number of samples.
    n_features_in_ : int
    feature_names_in_ : numpy.ndarray
        Only if the columns of ``X`` have names.

    Examples
    --------
    >>> import scipy.sparse
    >>> from dask_cpcode.decomposition import TruncatedSVD
    >>> X = scipy.sparse.diags_array([1.0, 3.0, 2.0])
    >>> TruncatedSVD(2).fit(X).singular_values_.round(6)
    array([3., 2.])
    """

    _centred = False

    def _learn(self, search: SpectrumSearch) -> Spectrum:
        M, found = search.M, search.leading(self.n_components)
        if M.wide:
            samples, spreads = (
                M.size,
                (found.vectors * found.values).var(axis=0) * M.size,
            )
        else:
            samples, squares = M.length, np.square(found.values)
            spreads = squares - samples * np.square(M.means @ found.vectors)
            # Where the mean is most of a component, that difference has cancelled.
            if (doubtful := spreads < (0.5 if M.single else 1e-3) * squares).any():
                spreads[doubtful] = M.spreads(found.vectors[:, doubtful])
        self.explained_variance_ = spreads / samples / M.scale / M.scale
        self.explained_variance_ratio_ = components.ratio(spreads, M.total_spread())
        return found


#: The fitted attributes that have the precision of the data.
_FLOATS = (
    "components_",
    "explained_variance_",
    "explained_variance_ratio_",
    "mean_",
    "noise_variance_",
    "singular_values_",
)
