"""Every kind of order, by the size of its mode. The contract and the tests of every pair of options draw on them."""

import numpy as np

import ndtorch as nd

from .. import oracles

ORDERS = {
    "none": lambda size: None,
    "increasing": lambda size: "increasing",
    "decreasing": lambda size: "decreasing",
    "unimodal": lambda size: "unimodal",
    "forest": lambda size: oracles.random_forest(np.random.default_rng(0), size),
    "graph": lambda size: nd.Poset.chain(2) * nd.Poset.chain(size // 2),
    "convex": lambda size: "convex",
    "polygon": lambda size: nd.Curve("increasing", "concave", at=np.arange(size) ** 1.5),
    "spline": lambda size: nd.Curve("increasing", df=5),
    "log scale": lambda size: nd.Curve("increasing", "concave", at=np.arange(size) ** 3.0, scale="log"),
}
