"""Run by every process under torchrun. Each one checks its own results against a single process."""

import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch

import ndtorch as nd

from ..solvers.problems import assert_identical, assert_same_fit, planted

ORDERS = [None, "increasing", nd.Poset.umbrella(6, 2)]
SHORT = {"max_iter": 7, "tol": 0, "seed": 0, "restarts": 4}
data = np.random.default_rng(0).poisson(20 * planted(0, (9, 11, 6), 3, ORDERS)[1]) * 1.0
assert_same_fit(nd.distributed.factorize(data, 2, ORDERS, **SHORT), nd.factorize(data, 2, ORDERS, **SHORT))
me, count = torch.distributed.get_rank(), torch.distributed.get_world_size()
last = me == count - 1


def shard(array, split):
    return array if split == "restarts" else np.split(array, [1, 5][: count - 1], split)[me]


def shared(tensor, split, **options):
    return nd.distributed.factorize(tensor, 2, ORDERS, split=split, **SHORT | options)


holes = np.where(np.arange(9)[:, None, None] * data == 8, np.nan, data)  # none in the first shard
SPLITS = ("restarts", 0, 1, 2)
for options in (
    {},
    {"loss": 1},
    {"pooled": 0},
    {"loss": 0.5, "solver": "mu", "restarts": 1},
    {"init": "als", "l1": 0.1},
):
    for tensor in (data, holes):
        expected = nd.factorize(tensor, 2, ORDERS, **SHORT | options)
        for split in SPLITS[count % 2 :: 2] if options else SPLITS:  # two processes take half, and three the rest
            assert_same_fit(shared(shard(tensor, split), split, **options), expected, 1e-6)
for split in SPLITS:
    expected = nd.factorize(data, 2, ORDERS, **SHORT | {"loss": 1})
    assert_same_fit(shared(torch.tensor(shard(data, split)).to_sparse(), split, loss=1), expected, 1e-6)
    converged = shared(shard(data, split), split, tol=1e-7, max_iter=1000, seed=None)
    assert converged.loss == pytest.approx(nd.factorize(data, 2, ORDERS, restarts=4, seed=converged.seed).loss, 1e-6)

dispersed = shared(shard(data, 0), 0, loss="negative-binomial")
assert dispersed.dispersion == pytest.approx(
    nd.factorize(data, 2, ORDERS, loss="negative-binomial", **SHORT).dispersion, 0.02
)

frame = pandas.DataFrame(data[:, :, 0], pandas.Index(range(9, 0, -1), name="dose"))
rows = frame.iloc[shard(np.arange(9), 0)]
fit = nd.distributed.factorize(rows, 2, {"dose": "increasing"}, split="dose", **SHORT)
assert_same_fit(fit, nd.factorize(frame, 2, {"dose": "increasing"}, **SHORT))
assert fit.labels[0] == tuple(frame.index)

for split in ("restarts", 1):
    own, path, calls = shard(data, split), Path(sys.argv[1]) / f"{split}.npz", []
    shared(own, split, checkpoint=path, max_iter=3)
    assert_identical(shared(own, split, checkpoint=path, seed=None), shared(own, split))

    def fails_later(data, model, calls=calls):
        calls.append(1)
        return (data - model) ** 2 * (1 / (len(calls) < 9) if last else 1)

    for bad, error, message in (
        ({"tensor": own + np.inf}, ValueError, "must be finite"),
        ({"tensor": own[:-1]}, ValueError, "shards must have|different data"),
        ({"tensor": "text"}, TypeError, "real numbers"),
        ({"restarts": 5}, ValueError, "differ in restarts"),
        ({"split": 0}, ValueError, "differ in split"),
        ({"colour": 1}, TypeError, "no argument 'colour'"),
        ({"memory_limit": 10}, ValueError, "needs a memory_limit"),
    ):
        with pytest.raises(error, match=message):
            shared(**{"tensor": own, "split": split} | (bad if last else {}))
    with pytest.raises(ValueError, match="another problem"):
        shared(own[::-1], split, checkpoint=path)
    with pytest.raises(ZeroDivisionError):
        shared(own, split, callback=lambda progress: 1 / (not last))
    with pytest.raises(ZeroDivisionError):
        shared(own, split, loss=fails_later)
print(f"process {me} passed")
