"""The classes of `ndtorch.losses`. Each holds its parameters, and names the private `Loss` that does its work."""

import functools
import inspect
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from .._base import checks
from .base import Loss
from .beta import POISSON
from .huber import HuberLoss
from .links import BinomialLoss, LogPoissonLoss
from .negative_binomial import NegativeBinomialLoss


class LossParameters(ABC):
    title: ClassVar[str]  # in files, and on the command line
    _kind: ClassVar[type[Loss]]

    @abstractmethod
    def _implementation(self) -> Loss: ...


@dataclass(frozen=True)
class Binomial(LossParameters):
    """For proportions, with their numbers of trials as `cell_weights`. Yes-or-no answers need no weights.

    Parameters
    ----------
    link : "odds" or "logit"
        What the CP model is. The odds p / (1 - p) are nonnegative, like the model. Their logarithm, the logit, is for
        `signed` modes, and suits dose-response curves best.

    Examples
    --------
    >>> shares = [[0.1, 0.5, 0.9], [0.2, 0.7, 0.95]]  # of 20 trials each
    >>> fit = nd.factorize(shares, 1, [None, "increasing"], loss=nd.losses.Binomial(), cell_weights=20, seed=0)
    >>> fit.expected()[0].round(1)
    array([0.1, 0.5, 0.9])
    """

    __module__ = "ndtorch.losses"  # where pickles look for it

    link: Literal["odds", "logit"] = "odds"

    def __post_init__(self) -> None:
        checks.choice("link", self.link, ("odds", "logit"))

    def _implementation(self) -> Loss:
        return BinomialLoss(self.link)


@dataclass(frozen=True)
class Poisson(LossParameters):
    """For counts, or for rates with their exposures as `cell_weights`.

    Parameters
    ----------
    link : "identity" or "log"
        What the CP model is: the mean, as with `loss="poisson"`, or its logarithm, which is for `signed` modes.

    Examples
    --------
    >>> nd.factorize([[1, 3], [3, 1]], 1, loss=nd.losses.Poisson(), seed=0).expected().round(2)
    array([[2., 2.],
           [2., 2.]])
    """

    __module__ = "ndtorch.losses"

    link: Literal["identity", "log"] = "identity"

    def __post_init__(self) -> None:
        checks.choice("link", self.link, ("identity", "log"))

    def _implementation(self) -> Loss:
        return POISSON if self.link == "identity" else LogPoissonLoss()


@dataclass(frozen=True)
class Huber(LossParameters):
    """For data with outliers: half the square of a residual up to `delta`, and linear beyond it.

    Parameters
    ----------
    delta : float
        In the data's units. About 1.35 times the standard deviation of the ordinary noise suits most data.

    References
    ----------
    Huber (1964), Robust estimation of a location parameter.

    Examples
    --------
    >>> table = np.ones((5, 5))
    >>> table[0, 0] = 3
    >>> float(nd.factorize(table, 1, loss=nd.losses.Huber(0.01), seed=0).expected()[0, 0].round(1))
    1.0
    """

    __module__ = "ndtorch.losses"

    delta: float

    def __post_init__(self) -> None:
        if not checks.nonnegative("delta", self.delta):
            raise ValueError("delta must be positive, but got 0")
        object.__setattr__(self, "delta", float(self.delta))

    def _implementation(self) -> Loss:
        return HuberLoss(self.delta)


@dataclass(frozen=True)
class NegativeBinomial(LossParameters):
    """For counts whose variance is m + dispersion * m**2, where the CP model is the mean m.

    Parameters
    ----------
    dispersion : float, optional
        By default it is estimated, and the fit reports it as `fit.dispersion`.
    weights : "replicates" or "exposures"
        What `cell_weights` are. With "replicates", a cell of weight w is the mean of w counts, and its variance is
        (m + dispersion * m**2) / w. With "exposures", it is one count over w, and its variance is
        m / w + dispersion * m**2.

    References
    ----------
    Cox and Reid (1987), Parameter orthogonality and approximate conditional inference, for the estimate.

    Examples
    --------
    >>> counts = np.random.default_rng(0).negative_binomial(5, 0.1, (60, 40))
    >>> round(nd.factorize(counts, 1, loss=nd.losses.NegativeBinomial(), seed=0).dispersion, 1)
    0.2
    """

    __module__ = "ndtorch.losses"

    dispersion: float | None = None
    weights: Literal["replicates", "exposures"] = field(default="replicates", kw_only=True)
    _is_estimated: bool = field(default=False, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        checks.choice("weights", self.weights, ("replicates", "exposures"))
        if self.dispersion is not None:
            if not checks.nonnegative("dispersion", self.dispersion):
                raise ValueError("dispersion must be positive, but got 0; for none, use loss='poisson'")
            object.__setattr__(self, "dispersion", float(self.dispersion))

    def _implementation(self) -> Loss:
        return NegativeBinomialLoss(self.dispersion, self.weights == "exposures", self._is_estimated)


PUBLIC: dict[str, Any] = {}  # by title
for _public, _kind in (
    (Binomial, BinomialLoss),
    (Huber, HuberLoss),
    (NegativeBinomial, NegativeBinomialLoss),
    (Poisson, LogPoissonLoss),
):
    PUBLIC[_kind.title] = _public
    _public.title, _public._kind = _kind.title, _kind


def argument_of(loss: Loss) -> Any:
    """A loss as `factorize` takes it, and as a fit keeps it."""
    return PUBLIC[loss.title](**loss.parameters()) if loss.title else loss.argument


class _Forwarded:
    """A member of `Loss` that version 0.3.0 published on these classes, and that programs may therefore use."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, holder: LossParameters | None, owner: type[LossParameters]) -> Any:
        member = getattr(owner._kind, self._name)
        if not inspect.isfunction(member):
            return member if holder is None else getattr(holder._implementation(), self._name)

        @functools.wraps(member)
        def method(holder: LossParameters, *arguments: Any, **options: Any) -> Any:
            result = getattr(holder._implementation(), self._name)(*arguments, **options)
            return argument_of(result) if isinstance(result, Loss) and result.title else result

        return method if holder is None else method.__get__(holder)


for _name in (
    *("name", "formula", "degree", "is_convex", "is_infinite_at_zero", "allows_negative_model", "unreachable"),
    *("has_known_variance", "lacks_dispersion", "with_dispersion", "simplest", "in_units", "values", "terms"),
    *("outside_domain", "domain_rule", "infinite_below", "magnitude", "expected", "typical_model", "best_constant"),
    *("loss_of_a_perfect_fit", "sampler"),
):
    setattr(LossParameters, _name, _Forwarded(_name))
