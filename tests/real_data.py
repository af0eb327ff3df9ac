"""The real data sets as (tensor, orders, options), and the best losses known on them."""

import numpy as np
import pandas
import tensorly.datasets

import ndtorch as nd


def shipped(load, loss="gaussian"):
    return lambda folder: (load().tensor, load().orders, {"loss": loss})


def long_table(name, keys, value, orders):
    return lambda folder: (pandas.read_csv(f"{folder}/{name}.csv").set_index(keys)[value], orders, {})


def mortality(folder):
    table = pandas.read_csv(f"{folder}/mortality_ew_male.csv").query("age >= 30").set_index(["age", "year"])
    options = {"loss": "poisson", "cell_weights": table.exposure}
    return table.deaths / table.exposure, ["increasing", "decreasing"], options


def il2(folder):
    return np.asarray(tensorly.datasets.load_IL2data().tensor), {2: "decreasing"}, {}


def covid(folder):
    return np.load(f"{folder}/covid_us_counties.npz")["counts"], {1: "increasing"}, {}


health, selenium = nd.datasets.load_mental_health, nd.datasets.load_selenium
SHIPPED = {
    "health": (shipped(health), {1: 73.0265, 2: 27.6163, 3: 14.4109}),
    "health poisson": (shipped(health, "poisson"), {2: 3.663424}),
    "health exponential": (shipped(health, "exponential"), {2: 0.545290}),
    "selenium": (shipped(selenium), {1: 297.6880, 2: 124.9624, 3: 51.8175, 4: 51.8175}),
    "il2": (il2, {3: 11.471519}),
}
EXTERNAL = {
    "pigs": (long_table("pigs", ["pig", "week"], "weight", {"week": "increasing"}), {2: 184.42278}),
    "berkeley": (long_table("berkeley_growth", ["child", "age"], "height", {"age": "increasing"}), {4: 874.50}),
    "mortality": (mortality, {1: 42747.804, 2: 10315.185}),
    "ccle": (
        long_table("ccle_dose_response", ["cell_line", "drug", "conc"], "viability", {"conc": "decreasing"}),
        {3: 2544483.0},
    ),
}
