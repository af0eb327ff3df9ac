"""Order-constrained NMF as a scikit-learn transformer. Needs the `sklearn` extra."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from ._api.factorization import Factorization
from ._api.fitting import run_request
from ._base import checks
from ._base.types import Array
from ._inputs import labelled
from ._inputs.arguments import Arguments, LossArgument
from ._inputs.axes import Axis, matching
from ._inputs.data import dense_array
from ._inputs.orders import resolve_leniently
from ._inputs.request import read_request
from ._losses.public import Huber
from ._orders.constraints import Order
from ._orders.curve import Curve
from ._orders.poset import Poset
from ._solvers.choice import SolverName

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.pipeline import Pipeline
    from sklearn.utils import check_array, check_random_state, gen_batches
    from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data
except ImportError as error:
    raise ImportError(
        "ndtorch.sklearn needs scikit-learn 1.6 or later: install ndtorch with its [sklearn] extra"
    ) from error

__all__ = ["NondecreasingNMF", "held_out_score"]
_FOLDS = 5
_CELLS_AT_ONCE = 1 << 22


class NondecreasingNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """X ~ W @ H with W and H nonnegative, and each row of H monotone along an order on the features.

    X may be sparse, and NaN marks a missing value.

    Parameters
    ----------
    n_components : int, optional
        By default, the number of features.
    order : None, "increasing", "decreasing", "unimodal", "convex", "concave", Curve or Poset
        That of the features. A labelled `Poset` is matched to a DataFrame's columns. An order by name follows
        columns that are numbers or dates by their values, and any others from left to right.
    loss, solver, restarts, l1, l2, max_iter, tol
        As in `ndtorch.factorize`. Mode 0 is the samples, and mode 1 the features.
    random_state : int or RandomState, optional
    init : "random", "als" or "custom", optional
        With "custom", the first restart begins at the `W` and `H` that are passed to `fit` or `fit_transform`.
    known : (k, n_features) array, optional
        The first k rows of H, which are held as they are. A dict by mode is taken as in `ndtorch.factorize`.
    signed : sequence of modes
        0 lets W be negative, and 1 lets H.
    pooled : bool or mode, optional
        True or 0 lets the samples borrow strength from one another, which helps where many values are missing.

    Attributes
    ----------
    components_ : (n_components, n_features) array
        H, with rows of unit norm unless they are known.
    factorization_ : Factorization
    reconstruction_err_ : float
        The root of twice the loss, as in scikit-learn's `NMF`.
    n_components_, n_iter_, n_features_in_, feature_names_in_

    References
    ----------
    McCormack (2025), The Nondecreasing Rank, arXiv:2509.00265.

    Examples
    --------
    >>> X = np.outer([1.0, 2, 3], [1, 2, 2, 4])
    >>> nd.sklearn.NondecreasingNMF(1, order="increasing", random_state=0).fit(X).components_.round(2)
    array([[0.2, 0.4, 0.4, 0.8]])
    """

    # For estimators that were pickled without them.
    init: Literal["random", "als", "custom"] | None = None
    known: Any = None
    signed: Iterable[int] = ()
    pooled: bool | int | None = None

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
        init: Literal["random", "als", "custom"] | None = None,
        known: Any = None,
        signed: Iterable[int] = (),
        pooled: bool | int | None = None,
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
        self.init = init
        self.known = known
        self.signed = signed
        self.pooled = pooled

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = not (
            callable(self.loss) or isinstance(self.loss, Huber) or self.loss in ("gaussian", "frobenius", 2)
        )
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validate(self, X: Any, reset: bool) -> Any:
        formats, dtypes = ("csr", "csc", "coo"), [np.float64, np.float32]
        X = validate_data(self, X, reset=reset, accept_sparse=formats, dtype=dtypes, ensure_all_finite="allow-nan")
        if self.__sklearn_tags__().input_tags.positive_only:
            check_non_negative(np.nan_to_num(X) if isinstance(X, np.ndarray) else X, type(self).__name__)
        return X

    def fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> "NondecreasingNMF":
        """Learn the components. `y` is ignored. `W` and `H` are a start."""
        features = labelled.axes_of(X)[-1] if labelled.is_table(X) else Axis()
        X = self._validate(X, reset=True)
        rank = X.shape[1] if self.n_components is None else checks.integer("n_components", self.n_components, 1)
        by_label = isinstance(self.order, Poset | Curve) or features.ascending is not None
        order = resolve_leniently("order", self.order, 1, X.shape[1], features if by_label else Axis())
        seed = self.random_state if checks.is_integer(self.random_state) else check_random_state(self.random_state)
        shared = {name: getattr(self, name) for name in ("loss", "solver", "restarts", "l1", "l2", "max_iter", "tol")}
        arguments = Arguments(
            seed=seed,
            init=self._start(W, H),
            known=self._known_columns(features),
            signed=self.signed,
            pooled={True: 0, False: None}[self.pooled] if isinstance(self.pooled, bool) else self.pooled,
            **shared,
        )
        request = read_request(X, rank, [None, order], arguments)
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

    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Array:
        """`fit`, and then `transform` of the same data."""
        return self.fit(X, y, W, H).transform(X)

    def _start(self, W: Any, H: Any) -> Any:
        init = "random" if self.init is None else checks.choice("init", self.init, ("random", "als", "custom"))
        if W is None and H is None and init != "custom":
            return init
        if W is None or H is None:
            raise ValueError("a start needs both W and H, as in fit_transform(X, W=W, H=H)")
        return None, [check_array(W, input_name="W"), check_array(H, input_name="H").T]

    def _known_columns(self, features: Axis) -> Any:
        if self.known is None or isinstance(self.known, Mapping):
            return self.known
        rows = np.atleast_2d(dense_array("known", self.known))
        labels = labelled.axes_of(self.known)[-1].labels if labelled.is_table(self.known) else None
        if rows.shape[1] != self.n_features_in_:
            raise ValueError(f"known must have shape (k, {self.n_features_in_}), like H, but has {rows.shape}")
        return {1: rows[:, matching("known", features.labels, labels)].T}

    def transform(self, X: Any) -> Array:
        """W, as (n_samples, n_components)."""
        check_is_fitted(self)
        return self._scores(self._in_sequence(X))

    def _in_sequence(self, X: Any) -> Any:
        """Validated, with its columns in the fit's sequence. scikit-learn checks only labels that are text."""
        labels = labelled.axes_of(X)[-1].labels if labelled.is_table(X) else None
        X = self._validate(X, reset=False)
        X = X if isinstance(X, np.ndarray) else X.tocsr()
        return X if labels == self._feature_labels else X[:, matching("X", self._feature_labels, labels)]

    def _scores(self, X: Any) -> Array:
        fit = self.factorization_
        return (fit.transform(X, l1=self.l1, l2=self.l2) * fit.weights).astype(X.dtype)

    def inverse_transform(self, X: Any) -> Array:
        """The data that the scores `X` stand for."""
        check_is_fitted(self)
        scores = check_array(X, accept_sparse=True)
        if scores.shape[1] != self.n_components_:
            raise ValueError(f"X has {scores.shape[1]} columns, but there are {self.n_components_} components")
        return self.factorization_._restarts.description.expected(scores @ self.components_)

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the mean squared error with which the components reconstruct the observed values of `X`.

        It rises with `n_components`, as each row is rated on the values that it was fitted to. See `held_out_score`.
        """
        check_is_fitted(self)
        X = self._in_sequence(X)
        return -float(np.nanmean(np.square(np.asarray(X - self.inverse_transform(self._scores(X))))))


def held_out_score(estimator: Any, X: Any, y: Any = None) -> float:
    """Minus the mean squared error on hidden values: a scorer for `GridSearchCV` that can choose `n_components`.

    Each row's observed values are dealt into five parts, in the same way at every call. Each part is predicted from the
    other four. `estimator` is a fitted `NondecreasingNMF`, or a pipeline that ends in one.
    """
    if isinstance(estimator, Pipeline):
        return held_out_score(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)
    if not isinstance(estimator, NondecreasingNMF):
        raise TypeError(f"estimator must be a NondecreasingNMF, but got {type(estimator).__name__}")
    check_is_fitted(estimator)
    X, generator, total, count = estimator._in_sequence(X), np.random.default_rng(0), 0.0, 0
    for rows in gen_batches(X.shape[0], max(1, _CELLS_AT_ONCE // X.shape[1])):
        values = X[rows] if isinstance(X, np.ndarray) else X[rows].toarray()
        values = values[(~np.isnan(values)).sum(1) > 1]
        turns = np.where(np.isnan(values), 2, generator.random(values.shape)).argsort(1).argsort(1)
        for fold in range(_FOLDS):
            if (hidden := (turns % _FOLDS == fold) & ~np.isnan(values)).any():
                expected = estimator.inverse_transform(estimator._scores(np.where(hidden, np.nan, values)))
                total, count = total + float(np.square(expected - values)[hidden].sum()), count + hidden.sum()
    if not count:
        raise ValueError("held_out_score needs a row with at least two observed values")
    return -total / int(count)
