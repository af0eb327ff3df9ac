"""The two tables printed in McCormack, The Nondecreasing Rank (arXiv:2509.00265), with their orders."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._base.types import Array
from ._orders.poset import Poset

__all__ = ["Dataset", "load_mental_health", "load_selenium"]


@dataclass(frozen=True)
class Dataset:
    """A table, ready for `factorize(data.tensor, rank, data.orders)`."""

    tensor: Array
    orders: tuple[Poset, ...]
    mode_names: tuple[str, ...]
    description: str
    credit: str

    @property
    def labels(self) -> tuple[tuple[Hashable, ...], ...]:
        return tuple(order.labels for order in self.orders)

    def to_xarray(self) -> Any:
        import xarray

        coordinates = {name: list(labels) for name, labels in zip(self.mode_names, self.labels, strict=True)}
        return xarray.DataArray(self.tensor, coordinates, self.mode_names, attrs={"credit": self.credit})


def load_mental_health() -> Dataset:
    """Age group 5 x year 7 x sex 2: the percentage of Canadians who rate their mental health fair or poor."""
    female = [
        [6.0, 7.8, 8.5, 8.4, 12.9, 16.5, 21.0],
        [9.0, 10.1, 12.1, 13.1, 15.3, 17.8, 24.2],
        [7.6, 7.9, 8.4, 8.2, 10.8, 14.6, 16.4],
        [8.3, 8.1, 7.9, 7.5, 9.3, 11.6, 14.0],
        [5.7, 4.7, 5.4, 5.5, 6.0, 6.8, 9.2],
    ]
    male = [
        [2.9, 3.9, 5.0, 3.8, 3.8, 7.5, 8.7],
        [6.7, 6.6, 7.6, 10.6, 11.2, 13.6, 16.1],
        [5.2, 6.2, 6.8, 7.3, 9.9, 11.6, 13.5],
        [7.3, 6.4, 7.6, 6.8, 8.7, 9.0, 11.7],
        [6.3, 6.0, 4.5, 4.9, 4.9, 6.7, 7.9],
    ]
    age = Poset(
        ["12-17", "18-34", "35-49", "50-64", "65+"],
        [("65+", "50-64"), ("50-64", "35-49"), ("35-49", "18-34"), ("65+", "12-17"), ("12-17", "18-34")],
    )
    year = Poset(range(2016, 2023), [(before, 2020) for before in range(2016, 2020)] + [(2020, 2021), (2021, 2022)])
    return Dataset(
        np.stack([female, male], axis=-1),
        (age, year, Poset.antichain(["Female", "Male"])),
        ("age", "year", "sex"),
        "Percentage of respondents who perceive their mental health as fair or poor.",
        "Statistics Canada, Canadian Community Health Survey, as tabulated in arXiv:2509.00265.",
    )


def load_selenium() -> Dataset:
    """Selenium type 3 x concentration 4: the percentage of flies that died."""
    return Dataset(
        np.array([[2.0, 27.4, 26.7, 68.0], [1.4, 19.6, 41.5, 40.3], [2.9, 24.4, 75.0, 96.5]]),
        (Poset.star(["I", "II", "III"], "III").dual(), Poset.chain([0, 100, 200, 400])),
        ("type", "concentration"),
        "Percentage of flies that died after exposure to three types of selenium.",
        "Jeske et al. (2009), through the R package drc, as tabulated in arXiv:2509.00265.",
    )
