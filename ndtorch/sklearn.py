"""Order-constrained NMF as a scikit-learn transformer. Needs the `sklearn` extra."""

from typing import Any

import numpy as np

from ._api.factorization import Factorization
from ._api.fitting import run_request
from ._base import checks
from ._base.types import Array
from ._inputs import labelled
from ._inputs.arguments import Arguments, LossArgument
from ._inputs.axes import Axis, matching
from ._inputs.orders import resolve_leniently
from ._inputs.request import read_request
from ._orders.constraints import Order
from ._orders.poset import Poset
from ._solvers.choice import SolverName

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data
except ImportError as error:
    raise ImportError(
        "ndtorch.sklearn needs scikit-learn 1.6 or later: install ndtorch with its [sklearn] extra"
    ) from error

__all__ = ["NondecreasingNMF"]


class NondecreasingNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """X ~ W @ H with W and H nonnegative, and each row of H monotone along an order on the features.

    X may be sparse, and NaN marks a missing value.

    Parameters
    ----------
    n_components : int, optional
        By default, the number of features.
    order : None, "increasing", "decreasing", "unimodal" or Poset
        That of the features. A labelled `Poset` is matched to a DataFrame's columns. An order by name follows
        columns that are numbers or dates by their values, and any others from left to right.
    loss, solver, restarts, l1, l2, max_iter, tol
        As in `ndtorch.factorize`. Mode 0 is the samples, and mode 1 the features.
    random_state : int or RandomState, optional

    Attributes
    ----------
    components_ : (n_components, n_features) array
        H, with rows of unit norm.
    factorization_ : Factorization
    reconstruction_err_ : float
        The root of twice the loss, as in scikit-learn's `NMF`.
    n_components_, n_iter_, n_features_in_, feature_names_in_
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        order: Order = None,
        loss: LossArgument = "gaussian",
        solver: SolverName = "auto",
        restarts: int = 8,
        l1: float = 0.0,
        l2: float = 0.0,
        max_iter: int = 1000,
        tol: float = 1e-7,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.order = order
        self.loss = loss
        self.solver = solver
        self.restarts = restarts
        self.l1 = l1
        self.l2 = l2
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = not (callable(self.loss) or self.loss in ("gaussian", "frobenius", 2))
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validate(self, X: Any, reset: bool) -> Any:
        formats, dtypes = ("csr", "csc", "coo"), [np.float64, np.float32]
        X = validate_data(self, X, reset=reset, accept_sparse=formats, dtype=dtypes, ensure_all_finite="allow-nan")
        if self.__sklearn_tags__().input_tags.positive_only:
            check_non_negative(np.nan_to_num(X) if isinstance(X, np.ndarray) else X, type(self).__name__)
        return X

    def fit(self, X: Any, y: Any = None) -> "NondecreasingNMF":
        """Learn the components. `y` is ignored."""
        features = labelled.axes_of(X)[-1] if labelled.is_pandas(X) else Axis()
        X = self._validate(X, reset=True)
        rank = X.shape[1] if self.n_components is None else checks.integer("n_components", self.n_components, 1)
        by_label = isinstance(self.order, Poset) or features.ascending is not None
        order = resolve_leniently("order", self.order, 1, X.shape[1], features if by_label else Axis())
        seed = self.random_state if checks.is_integer(self.random_state) else check_random_state(self.random_state)
        shared = {name: getattr(self, name) for name in ("loss", "solver", "restarts", "l1", "l2", "max_iter", "tol")}
        request = read_request(X, rank, [None, order], Arguments(seed=seed, **shared))
        fit = self.factorization_ = run_request(request, Factorization, warn_of_convergence=False)
        if self.tol and not fit.converged:
            checks.warn(
                f"the best restart had not converged after max_iter={self.max_iter} iterations", ConvergenceWarning
            )
        self._feature_labels = features.labels
        self.components_: Array = fit.factors[1].T.copy()
        self.n_components_ = self._n_features_out = rank
        self.n_iter_ = fit.n_iter
        self.reconstruction_err_ = float(np.sqrt(2 * max(fit.loss, 0.0)))
        return self

    def transform(self, X: Any) -> Array:
        """W, as (n_samples, n_components)."""
        check_is_fitted(self)
        labels = labelled.axes_of(X)[-1].labels if labelled.is_pandas(X) else None
        X = self._validate(X, reset=False)
        if labels != self._feature_labels and None not in (
            labels,
            self._feature_labels,
        ):  # unchecked unless they are text
            X = (X if isinstance(X, np.ndarray) else X.tocsr())[:, matching("X", self._feature_labels, labels)]
        fit = self.factorization_
        return (fit.transform(X, l1=self.l1, l2=self.l2) * fit.weights).astype(X.dtype)

    def inverse_transform(self, X: Any) -> Array:
        """The data that the scores `X` stand for."""
        check_is_fitted(self)
        scores = check_array(X, accept_sparse=True)
        if scores.shape[1] != self.n_components_:
            raise ValueError(f"X has {scores.shape[1]} columns, but there are {self.n_components_} components")
        return scores @ self.components_

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the mean squared error with which the components reconstruct the observed values of `X`."""
        model, X = self.inverse_transform(self.transform(X)), self._validate(X, reset=False)
        return -float(np.nanmean(np.square(np.asarray(X - model))))
