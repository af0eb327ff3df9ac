import functools
import importlib
import inspect

import numpy as np
import pytest
import tensorly
from tensorly.cp_tensor import CPTensor, cp_normalize, cp_to_tensor
from tensorly.metrics import congruence_coefficient

import ndtorch as nd
from ndtorch.tensorly import CP_ND, nondecreasing_parafac

from .. import oracles
from ..solvers.problems import FACTORS, RISING, N, X


@pytest.fixture(params=["numpy", "pytorch"], autouse=True)
def active(request):
    with tensorly.backend_context(request.param):
        yield
        assert tensorly.get_backend() == request.param


def native(array):
    return tensorly.tensor(np.array(array, np.float64))


@pytest.mark.parametrize("init", ["svd", "random", "als"])
@pytest.mark.parametrize("normalize", [False, True])
def test_recovers_planted_factors(init, normalize):
    options = {"init": init, "random_state": 0, "normalize_factors": normalize, "n_iter_max": 500}
    cp, errors = nondecreasing_parafac(native(N), 2, orders=RISING, return_errors=True, **options)
    assert isinstance(cp, CPTensor) and all(map(tensorly.is_tensor, [cp.weights, *cp.factors]))
    assert errors[-1] == pytest.approx(float(tensorly.norm(cp_to_tensor(cp) - native(N))) / np.linalg.norm(N))
    assert errors == sorted(errors, reverse=True)
    assert all(map(oracles.is_feasible, cp.factors, RISING))
    assert all(
        congruence_coefficient(native(true), found)[0] > 0.99 for true, found in zip(FACTORS, cp.factors, strict=True)
    )
    np.testing.assert_allclose(cp.weights, cp_normalize(cp).weights if normalize else 1)


@pytest.mark.parametrize("init", ["svd", "random"])
def test_masks_seeds_and_large_ranks(init):
    mask = np.random.default_rng(0).random(N.shape) < 0.8
    options = {"init": init, "mask": native(mask), "n_iter_max": 5, "return_errors": True}
    (first, errors), *others = (
        nondecreasing_parafac(
            native(np.where(mask, N, fill)), 6, RISING, random_state=np.random.RandomState(0), **options
        )
        for fill in (0, 1e30, np.nan, np.inf)
    )
    assert all(np.array_equal(cp_to_tensor(first), cp_to_tensor(other)) for other, _ in others)
    assert errors[-1] == pytest.approx(
        np.linalg.norm(mask * (N - np.asarray(cp_to_tensor(first)))) / np.linalg.norm(mask * N)
    )


def test_fixed_modes_and_sparsity():
    start = CPTensor((native([1, 1]), [native(factor + 0.5) for factor in FACTORS]))
    cp = nondecreasing_parafac(native(X), 2, RISING, init=start, fixed_modes=[0, 2])
    assert all(np.array_equal(cp.factors[mode], FACTORS[mode] + 0.5) for mode in (0, 2))
    sparse = nondecreasing_parafac(
        native(X), 2, RISING, init=start, fixed_modes=[0, 2], sparsity_coefficients=[None, 900, None]
    )
    assert (sparse.factors[1] == 0).sum() > (cp.factors[1] == 0).sum()
    assert nondecreasing_parafac(native(X), 2, RISING, fixed_modes=[1]).shape == X.shape


def test_callback_verbose_and_tol(capsys):
    seen = []

    def watch(cp, error):
        seen.append(error)
        assert error == pytest.approx(np.linalg.norm(np.asarray(cp_to_tensor(cp)) - N) / np.linalg.norm(N))
        return len(seen) == 3

    assert nondecreasing_parafac(native(N), 2, callback=watch, verbose=True, return_errors=True)[1] == pytest.approx(
        seen
    )
    assert capsys.readouterr().out.count("iteration") == 3
    assert len(nondecreasing_parafac(native(N), 1, tol=None, n_iter_max=40, return_errors=True)[1]) == 40


def test_the_class():
    model = CP_ND(2, RISING, loss="poisson", restarts=3, random_state=0, device="cpu")
    cp = model.fit_transform(native(N))
    assert cp is model.decomposition_ and model.fit(native(N)) is model
    assert model.errors_[-1] == pytest.approx(oracles.loss(N, cp, 1).item())
    with pytest.raises(TypeError, match="unknown arguments 'ranks'"):
        CP_ND(2, ranks=3)


def test_to_cp():
    fit = nd.factorize(N, 2, seed=0)
    np.testing.assert_allclose(cp_to_tensor(fit.to_cp()), fit.to_tensor())


SHIPPED = importlib.import_module("tensorly.decomposition.tests.test_cp")
THEIRS = SHIPPED.non_negative_parafac_hals


def shipped_cases():
    for name, test in inspect.getmembers(SHIPPED, inspect.isfunction):
        if not (name.startswith("test") and "non_negative_parafac_hals" in inspect.getsource(test)):
            continue
        cases = [{}]
        for mark in getattr(test, "pytestmark", ()):
            if mark.name == "parametrize":
                names = mark.args[0].replace(" ", "").split(",")
                rows = [row if len(names) > 1 else [row] for row in mark.args[1]]
                cases = [case | dict(zip(names, row, strict=True)) for case in cases for row in rows]
        for number, case in enumerate(cases):
            if case.get("hals", True) and case.get("func", THEIRS) is THEIRS:
                yield pytest.param(test, case, id=f"{name} {number}")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ndtorch.ModelWarning")
@pytest.mark.parametrize(("test", "case"), list(shipped_cases()))
def test_the_tests_that_tensorly_ships(test, case, monkeypatch):
    calls = []

    @functools.wraps(nondecreasing_parafac)
    def ours(*arguments, **options):
        calls.append(1)
        return nondecreasing_parafac(*arguments, **options)

    monkeypatch.setattr(SHIPPED, "non_negative_parafac_hals", ours)
    monkeypatch.setattr(SHIPPED, "assert_class_wrapper_correctly_passes_arguments", lambda *_, **__: None)  # its class
    given = case | {"func": ours, "monkeypatch": monkeypatch}
    test(**{name: given[name] for name in inspect.signature(test).parameters})
    assert calls


def model_of(data=N, **options):
    return tensorly.to_numpy(cp_to_tensor(nondecreasing_parafac(tensorly.tensor(data), 2, **options)))


def test_seeds_mean_what_they_do_in_tensorly():
    np.testing.assert_array_equal(model_of(n_iter_max=2), model_of(n_iter_max=2))
    models = []
    for seed in (0, 0, 1):
        np.random.seed(seed)
        models.append(model_of(init="random", n_iter_max=2))
    assert np.array_equal(models[0], models[1]) and not np.array_equal(models[0], models[2])


def test_constrained_parafacs_arguments():
    expected = model_of(orders=["increasing", "unimodal", None])
    np.testing.assert_array_equal(model_of(monotonicity={0: True}, unimodality={1: True}, non_negative=True), expected)
    np.testing.assert_allclose(model_of(-N, non_negative={0: True, 1: True}), -N, atol=0.6)
    np.testing.assert_allclose(model_of(exact=True, svd="symeig_svd", cvg_criterion="rec_error"), N, atol=0.6)


def test_sparsity_survives_normalised_factors():
    data = tensorly.tensor(np.random.default_rng(0).random((20, 9, 8)) ** 4 * 20)
    fits = (
        nondecreasing_parafac(data, 3, sparsity_coefficients=[c, None, None], normalize_factors=True) for c in (0, 50.0)
    )
    plain, sparse = (int((fit.factors[0] == 0).sum()) for fit in fits)
    assert sparse > plain
