"""The data of the benchmarks. The real sets that no package ships come from the folder `NDTORCH_DATA`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import scipy.io
import scipy.sparse
import tensorly
import tensorly.datasets
import torch
from scipy.special import kl_div

import ndtorch as nd

CP = tuple[np.ndarray | None, Sequence[np.ndarray]]
RISING = {1: "increasing"}
_DIVERGENCES = {
    "gaussian": lambda data, fitted: (data - fitted) ** 2 / 2,
    "poisson": kl_div,
}


@dataclass(frozen=True)
class Problem:
    name: str
    tensor: Any  # a NumPy array, a SciPy sparse matrix or a torch COO tensor
    rank: int
    orders: Any = None
    loss: Any = "gaussian"
    options: dict[str, Any] = field(default_factory=dict)  # for `factorize`

    @property
    def title(self) -> str:
        return f"{self.name}, {title(self.tensor.shape)}, rank {self.rank}" + ("" if self.orders else " (no order)")

    def fit(self, device: str, **options: Any) -> nd.Factorization:
        return nd.factorize(
            self.tensor, self.rank, self.orders, loss=self.loss, device=device, **self.options | options
        )

    def nonzeros(self) -> tuple[np.ndarray, np.ndarray]:
        """A sparse tensor's (modes, cells) indices, and its values."""
        if torch.is_tensor(self.tensor):
            return self.tensor.indices().numpy(), self.tensor.values().numpy()
        cells = self.tensor.tocoo()
        return np.array(cells.coords), cells.data

    def loss_of(self, model: CP) -> float:
        """The one yardstick of every side in a race. It uses no code of ndtorch's."""
        weights = np.ones(self.rank) if model[0] is None else np.asarray(model[0])
        factors = [np.asarray(factor) for factor in model[1]]
        divergence = _DIVERGENCES[self.loss]
        if isinstance(self.tensor, np.ndarray):
            return float(divergence(self.tensor, tensorly.cp_to_tensor((weights, factors))).sum())
        indices, values = self.nonzeros()
        fitted = np.prod([factor[index] for factor, index in zip(factors, indices, strict=True)], 0) @ weights
        if self.loss == "poisson":
            as_if_all_zero = np.prod([factor.sum(0) for factor in factors], 0) @ weights
        else:
            as_if_all_zero = weights @ np.prod([factor.T @ factor for factor in factors], 0) @ weights / 2
        return float((divergence(values, fitted) - divergence(0, fitted)).sum() + as_if_all_zero)


def title(shape: Sequence[int]) -> str:
    return " × ".join(f"{size:,}" for size in shape)


def has_real_data() -> bool:
    return bool(os.environ.get("NDTORCH_DATA"))


def data_file(name: str) -> Path:
    return Path(os.environ["NDTORCH_DATA"], name)


def _table(name: str, modes: list[str], value: str) -> np.ndarray:
    return pandas.read_csv(data_file(name)).set_index(modes)[value].to_xarray().to_numpy()


def growth() -> Problem:
    return Problem("Berkeley growth", _table("berkeley_growth.csv", ["child", "age"], "height"), 6, RISING)


def covid() -> Problem:
    return Problem("COVID", np.load(data_file("covid_us_counties.npz"))["counts"].astype(float), 8, RISING)


def covid_poisson() -> Problem:
    return Problem("COVID, Poisson", covid().tensor.clip(0), 8, RISING, "poisson")


def ccle() -> Problem:
    viability = _table("ccle_dose_response.csv", ["cell_line", "drug", "conc"], "viability")
    return Problem("CCLE, 41% missing", viability, 8, {2: "decreasing"})


def pbmc() -> Problem:
    return Problem(
        "log(1 + PBMC), sparse", scipy.sparse.load_npz(data_file("pbmc_counts.npz")).astype(float).log1p(), 10
    )


def kinetic() -> Problem:
    data = tensorly.datasets.load_kinetic()
    return Problem("Kinetic, with missing cells", np.where(data.missing_values_position, np.nan, data.tensor), 4)


def soybean() -> Problem:
    return Problem("Soybean", _table("soybean.csv", ["plot", "day"], "weight"), 2, RISING)


def il2() -> Problem:
    return Problem("IL2", np.asarray(tensorly.datasets.load_IL2data().tensor), 3, {2: "decreasing"})


def mortality() -> Problem:
    deaths, exposure = (_table("mortality_ew_male.csv", ["age", "year"], name)[30:] for name in ("deaths", "exposure"))
    return Problem(
        "Mortality, Poisson", deaths / exposure, 3, ["increasing", "decreasing"], "poisson", {"cell_weights": exposure}
    )


def mental_health() -> Problem:
    data = nd.datasets.load_mental_health()
    return Problem("Mental health, 2,048 restarts", data.tensor, 2, data.orders, options={"restarts": 2048})


def dorrit() -> Problem:
    return Problem("Dorrit", np.load(data_file("dorrit.npz"))["eem"], 4, {1: "unimodal"})


def _metro() -> np.ndarray:
    return np.load(data_file("hangzhou_metro.npz"))["counts"].astype(float)


def metro() -> Problem:
    return Problem("Metro, cumulative, Poisson", _metro().cumsum(2), 8, {2: "increasing"}, "poisson")


def pbmc_poisson() -> Problem:
    return Problem(
        "PBMC, Poisson", scipy.sparse.load_npz(data_file("pbmc_counts.npz")).astype(float), 10, loss="poisson"
    )


def large_cube() -> Problem:
    cube = planted((200,) * 3, 10, rising=(0, 1)).astype("float32")
    return Problem(
        "Planted, float32, 16 restarts", cube, 10, ["increasing", "increasing", None], options={"restarts": 16}
    )


def high_rank() -> Problem:
    cube = planted((60,) * 3, 40, rising=[1])
    cube[np.random.default_rng(1).random(cube.shape) < 0.3] = np.nan
    return Problem("Planted, 30% missing, 2 restarts", cube, 40, RISING, options={"restarts": 2})


def sugar() -> Problem:
    return Problem(
        "Sugar", scipy.io.loadmat(data_file("sugar.mat"))["X"].reshape(268, 53, 7, order="F"), 4, {1: "unimodal"}
    )


def metro_gaussian() -> Problem:
    return Problem("Metro", _metro(), 5)


def pigs() -> Problem:
    return Problem("Pigs", _table("pigs.csv", ["pig", "week"], "weight"), 3, RISING)


def oxboys() -> Problem:
    return Problem("Oxboys", _table("oxboys.csv", ["boy", "age"], "height"), 2, RISING)


def serology() -> Problem:
    tensor = np.asarray(tensorly.datasets.load_covid19_serology().tensor)
    return Problem("Serology", tensor - tensor.min(), 5)


def deaths() -> Problem:
    return Problem(
        "Deaths, β = 1.5", _table("mortality_ew_male.csv", ["age", "year"], "deaths"), 4, ["unimodal", None], 1.5
    )


def aggression(loss: str = "binomial") -> Problem:
    return Problem(
        f"Verbal aggression, {loss}",
        _table("verbal_aggression.csv", ["person", "item"], "yes").astype(float),
        2,
        loss=loss,
    )


def planted(shape: Sequence[int], rank: int, rising: Sequence[int] = (), noise: float = 0.05) -> np.ndarray:
    """A nonnegative CP tensor, plus Gaussian noise of this relative norm, clipped at zero."""
    rng = np.random.default_rng(0)
    factors = [rng.random((size, rank)) ** 2 for size in shape]
    for mode in rising:
        factors[mode] = np.cumsum(factors[mode] ** 4, 0)
        factors[mode] /= factors[mode][-1]
    tensor = tensorly.cp_to_tensor((None, factors))
    return np.ascontiguousarray((tensor + noise * np.sqrt((tensor**2).mean()) * rng.normal(size=shape)).clip(0))


def planted_counts(shape: Sequence[int], rank: int) -> np.ndarray:
    rates = planted(shape, rank, noise=0)
    return np.random.default_rng(1).poisson(5 * rates / rates.mean()).astype(np.float64)


def sparse_counts(shape: tuple[int, ...], rank: int, events: int) -> torch.Tensor:
    """Events drawn from a mixture of product distributions, each concentrated on a share of every mode."""
    rng = np.random.default_rng(0)
    columns = [
        [rng.choice(size, events // rank, p=rng.dirichlet(np.full(size, 0.1))) for _ in range(rank)] for size in shape
    ]
    indices = torch.from_numpy(np.array(columns).reshape(len(shape), -1))
    ones = torch.ones(indices.shape[1], dtype=torch.float64)
    return torch.sparse_coo_tensor(indices, ones, shape, check_invariants=False).coalesce()
