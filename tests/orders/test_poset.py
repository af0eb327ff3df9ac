import copy
import pickle

import networkx
import numpy as np
import pytest
import torch

from ndtorch import Poset

from .. import oracles


def pairs(poset):
    return set(map(tuple, poset.edges.T.tolist()))


@pytest.mark.parametrize("seed", range(40))
def test_edges_are_the_transitive_reduction(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 25))
    name, density = rng.permutation(size).tolist(), rng.random() ** 2
    relations = [(name[i], name[j]) for j in range(size) for i in range(j) if rng.random() < density]
    expected = networkx.transitive_reduction(networkx.DiGraph(relations))
    assert pairs(Poset(size, relations * 2 + [(0, 0)])) == set(expected.edges)


def test_builders():
    assert pairs(Poset.chain(3)) == {(0, 1), (1, 2)}
    assert Poset.antichain(["a", "b"]).edges.shape == (2, 0)
    assert pairs(Poset.umbrella(list("abcd"), "b")) == {(0, 1), (2, 1), (3, 2)}
    assert pairs(Poset.star(3, 1)) == {(1, 0), (1, 2)}
    assert Poset.from_networkx(networkx.DiGraph([("x", "y")])) == Poset.chain(["x", "y"])
    assert Poset.star(4, 0).is_simplicial and not Poset.umbrella(3, 1).is_simplicial
    assert Poset.chain(2).edges.dtype == torch.int64


def test_algebra():
    rng = np.random.default_rng(0)
    p, q = oracles.random_poset(rng, 5), oracles.random_poset(rng, 4, 0.6)
    table = np.kron(oracles.below(5, pairs(p)), oracles.below(4, pairs(q)))
    assert p * q == Poset(20, np.argwhere(table))
    assert pairs(p + q) == pairs(p) | {(a + 5, b + 5) for a, b in pairs(q)}
    assert pairs(p.dual()) == {(b, a) for a, b in pairs(p)}
    letters = Poset.chain(["a", "b"])
    assert (letters * Poset.chain(2)).labels == (("a", 0), ("a", 1), ("b", 0), ("b", 1))
    assert (letters + Poset.chain(["c"])).labels == ("a", "b", "c")
    assert len(set((letters + letters).labels)) == 4
    assert np.array_equal(p.incidence().to_dense(), oracles.incidence(p, 5))


def test_is_a_value():
    poset = Poset(["a", "b", "c"], [("c", "a")])
    for twin in (pickle.loads(pickle.dumps(poset)), copy.deepcopy(poset), eval(repr(poset))):
        assert twin == poset and hash(twin) == hash(poset)
    assert poset != poset.dual()
    poset.edges.zero_()
    assert pairs(poset) == {(2, 0)}
    with pytest.raises(AttributeError):
        poset.labels = ()


def test_large_orders_need_no_square_table():
    assert Poset.chain(10**6).edges.shape == (2, 10**6 - 1)
    grid = Poset.chain(300) * Poset.chain(300)
    assert Poset(len(grid), grid.edges.T) == grid
    size = 50_000
    shortcuts = [(i, i + 1) for i in range(size - 1)] + [(i, size - 1) for i in range(size - 1)]
    assert Poset(size, shortcuts) == Poset.chain(size)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((["top", "low", "mid"], [("low", "mid"), ("mid", "low")]), ValueError, "cycle: 'low' < 'mid' < 'low'"),
        ((4, [(1, 2), (2, 3), (3, 1), (3, 0)]), ValueError, "cycle: 3 < 1 < 2 < 3"),
        ((["a", "a"],), ValueError, "repeat: 'a'"),
        ((["a"], [("a", "z")]), ValueError, "names 'z'"),
        ((2, [(0, -1)]), ValueError, "names -1"),
        ((3, [(0, 1, 2)]), ValueError, "pairs"),
        ((-1,), ValueError, "at least 0"),
        ((2.5,), TypeError, "count or a sequence"),
        (({"a", "b"},), TypeError, "count or a sequence"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        Poset(*arguments)
