"""Every pair of options, through every entry point. A case passes the oracles, or is refused by name."""

import inspect
import json
import re
import sys
import typing
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import torch

import ndtorch as nd
from ndtorch._cli import main
from ndtorch._losses import PUBLIC, argument_of, read_loss
from ndtorch.sklearn import NondecreasingNMF
from ndtorch.tensorly import nondecreasing_parafac

from .. import oracles
from ..losses.cases import LOSSES
from ..solvers.problems import assert_identical
from . import options
from .options import OPTIONS, clashes, every_pair, order_of, pose

CASES = [case for case in every_pair() if not {"not offered", "free parameters"} & clashes(case)]
OF_THE_DATA = ("cell_weights", "mask", "absent", "memory_limit", "backend", "device")


def factorize(posed, **changes):
    return nd.factorize(posed.tensor, posed.rank, posed.orders, **posed.options | changes)


def only(posed, *names):
    return {name: value for name, value in posed.options.items() if name in names}


def true_loss(case, posed, model, dispersion):
    seen = ~np.isnan(posed.dense) & (posed.weights > 0)
    data, model = posed.dense[seen].astype(float), np.asarray(model, float)[seen]
    data = np.round(20 * data) / 20 if case.loss in ("odds", "logit") else data
    parameters = {"dispersion": dispersion} if dispersion else {}
    return LOSSES[case.loss].weighted_values(data, model, posed.weights[seen], **parameters).sum()


def with_gaps_as_nan(posed):
    return posed.dense if np.isnan(posed.dense).any() else posed.tensor


def model_of(case, fit):
    return fit.expected() if case.loss == "multinomial" else oracles.model(*fit).numpy()


def check(case, posed, fit):
    """Feasible, with the loss of its own factors; and if it says that it converged, block descent gains no more."""
    for mode, factor in enumerate(fit.factors):
        order = fit.orders[mode] if case.order == "automatic spline" else posed.orders[mode]
        assert oracles.is_feasible(factor, order, not (case.signed and mode == 0))
        assert np.asarray(factor).dtype == case.dtype
    if case.known:
        np.testing.assert_allclose(fit.factors[1][:, :1], posed.options["known"][1], rtol=1e-6)
    is_single = case.dtype == "float32"
    slack = (1e-7 if is_single else 1e-12) * float(np.nansum(posed.weights * posed.dense))
    assert fit.loss == pytest.approx(
        true_loss(case, posed, model_of(case, fit), fit.dispersion), rel=2e-3 if is_single else 1e-7, abs=slack
    )
    if fit.converged and not (case.pooled or case.penalty != "none"):
        weights = fit.weights * (fit.expected().sum() if case.loss == "multinomial" else 1)
        loss = fit._restarts.description.loss  # with any dispersion that was estimated
        posed = posed._replace(orders=fit.orders)  # and any smoothness
        further = factorize(posed, loss=loss, init=(weights, fit.factors), solver="pg", restarts=1, max_iter=20, tol=0)
        assert further.loss > (1 - 2e-3) * fit.loss - slack


def through_transform(case, posed, folder):
    fit = factorize(posed)
    scores = fit.transform(posed.tensor, **only(posed, *OF_THE_DATA, "l1", "l2", "covariates"))
    assert oracles.is_feasible(np.asarray(scores), None, not case.signed)
    if fit.converged and case.loss != "multinomial":
        loss = true_loss(case, posed, oracles.model(fit.weights, [scores, *fit.factors[1:]]), fit.dispersion)
        assert loss <= 1.02 * fit.loss + 1e-6 * np.nansum(posed.weights * posed.dense)
    return fit


def through_with_subjects(case, posed, folder):
    fit = factorize(posed)
    new = fit.with_subjects(posed.tensor, mode=0, **only(posed, *OF_THE_DATA, "l1", "l2", "covariates"))
    assert all(np.array_equal(held, own) for held, own in zip(new.factors[1:], fit.factors[1:], strict=True))
    slack = 1e-6 * np.nansum(posed.weights * posed.dense)
    assert new.loss == pytest.approx(true_loss(case, posed, model_of(case, new), fit.dispersion), rel=2e-3, abs=slack)
    if case.order in ("increasing", "polygon", "spline", "log scale"):
        cells = {mode: 0 for mode in range(len(fit.shape)) if mode != 1}
        first, last = np.asarray(new.expected(), float)[0].reshape(fit.shape[1], -1)[[0, -1], 0]
        if abs(last - first) > 1e-3 * abs(last):
            place = new.crossing(cells, (first + last) / 2, along=1)
            assert new.predict(cells | {1: place}) == pytest.approx((first + last) / 2, rel=1e-3, abs=1e-3 * abs(last))
    return fit


def through_select_rank(case, posed, folder):
    selection = nd.select_rank(posed.tensor, {1, posed.rank}, posed.orders, folds=2, **posed.options)
    assert np.isfinite([selection.loss, selection.cv_loss, selection.cv_error]).all()
    return selection.fits[posed.rank]


def through_bootstrap(case, posed, folder):
    fit = factorize(posed)
    draws = nd.bootstrap(posed.tensor, fit, draws=3, seed=0, max_iter=30, **only(posed, *OF_THE_DATA))
    lower, upper = map(np.asarray, draws.cells())
    assert np.isfinite([lower, upper]).all() and (lower <= upper).all() and (lower < upper).any()
    return fit


def through_predict(case, posed, folder):
    fit, order = factorize(posed), posed.orders[1]
    cells = dict(enumerate(np.indices(fit.shape)))
    if getattr(order, "at", None) is not None:
        cells[1] = order.at[cells[1]]
    expected = fit.expected()
    np.testing.assert_allclose(fit.predict(cells), expected, rtol=1e-3, atol=1e-5 * abs(expected).max())
    if case.pooled:
        lower, upper = fit.predict_interval(cells)
        assert np.isfinite([lower, upper]).all() and (lower < expected).all() and (expected < upper).all()
    return fit


def through_tensorly(case, posed, folder):
    options = only(posed, "loss", "init", "fixed_modes", "restarts") | {
        "sparsity_coefficients": posed.options.get("l1")
    }
    options |= {"nn_modes": set(range(case.signed, len(posed.orders))), "n_iter_max": 200, "random_state": 0}
    found = nondecreasing_parafac(with_gaps_as_nan(posed), posed.rank, posed.orders, **options)
    fit = factorize(posed)
    assert all(
        oracles.is_feasible(each, order, not case.signed) for each, order in zip(found.factors, fit.orders, strict=True)
    )
    model = oracles.model(*found) * (fit.expected().sum() if case.loss == "multinomial" else 1)
    assert true_loss(case, posed, model, fit.dispersion) == pytest.approx(fit.loss, rel=0.01, abs=1e-4)
    return fit


def through_sklearn(case, posed, folder):
    options, start = only(posed, "loss", "solver", "restarts", "max_iter", "signed", "pooled", "known", "l1", "l2"), {}
    if case.init == "given":
        start = {"W": posed.options["init"][1][0], "H": posed.options["init"][1][1].T}
    estimator = NondecreasingNMF(
        posed.rank, order=posed.orders[1], init="custom" if start else case.init, random_state=0, **options
    )
    assert np.isfinite(estimator.fit_transform(with_gaps_as_nan(posed), **start)).all()
    return estimator.factorization_


def through_nn(case, posed, folder):
    fit = factorize(posed)
    module = nd.nn.NDTensor.from_factorization(fit)
    expected = torch.as_tensor(fit.to_tensor())
    torch.testing.assert_close(module.to_tensor(), expected, rtol=1e-4, atol=1e-5 * float(abs(expected).max()))
    nd.nn.Encoder(module)(torch.from_numpy(np.nan_to_num(posed.dense))).sum().backward()
    assert all(each.grad is None or each.grad.isfinite().all() for each in module.parameters())
    return fit


def order_flag(order, folder):
    if isinstance(order, nd.Poset):
        (folder / "order.json").write_text(json.dumps({"elements": len(order), "relations": order.edges.T.tolist()}))
        return folder / "order.json"
    if not isinstance(order, nd.Curve):
        return order or "none"
    if order.at is not None:
        np.savetxt(folder / "at.txt", order.at)
    words = [
        order.trend,
        order.curvature,
        order.df and f"df={order.df}",
        order.scale == "log" and "log",
        order.at is not None and f"at={folder}/at.txt",
    ]
    return "curve:" + ",".join(filter(None, words))


def through_command(case, posed, folder, capsys):
    (scipy.sparse.save_npz if case.storage == "sparse" else np.savez)(folder / "data.npz", posed.tensor)
    np.save(folder / "weights.npy", posed.weights)
    flags = only(
        posed,
        "solver",
        "init",
        "pooled",
        "l1",
        "l2",
        "restarts",
        "max_iter",
        "seed",
        "absent",
        "memory_limit",
        "backend",
        "device",
    )
    flags |= {
        "loss": LOSSES[case.loss].flag,
        "rank": posed.rank,
        "out": folder / "fit.npz",
        "order": f"1={order_flag(posed.orders[1], folder)}",
    }
    flags |= ({"signed": 0} if case.signed else {}) | (
        dict.fromkeys(only(posed, "cell_weights", "mask"), folder / "weights.npy")
    )
    data = folder / ("data.npy" if case.storage == "streamed" else "data.npz")
    if main(["fit", str(data), *(f"--{name.replace('_', '-')}={value}" for name, value in flags.items())]):
        raise ValueError(capsys.readouterr().err)
    return nd.load(folder / "fit.npz")


def through_resume(case, posed, folder):
    factorize(posed, checkpoint=folder / "run", max_iter=7)
    fit = factorize(posed, checkpoint=folder / "run")
    assert_identical(fit, factorize(posed))
    return fit


def test_every_argument_and_each_of_its_kinds_of_value_is_an_option():
    """Pairs of options can only be as complete as the list of options."""
    source = inspect.getsource(options) + inspect.getsource(sys.modules[__name__])
    for name in nd.factorize.__kwdefaults__.keys() - {"progress", "callback"}:  # these have their own tests
        assert re.search(rf'"{name}"|\b{name}=', source), name
    losses = [argument_of(read_loss(each.argument)) for each in LOSSES.values()] + [LOSSES["identity"].argument]
    curves = [order_of(SimpleNamespace(order=name), 8) for name in OPTIONS["order"]]
    for kind in [*PUBLIC.values(), nd.Curve]:
        for name, annotation in typing.get_type_hints(kind.__init__).items():
            if name.startswith("_") or name in ("return", "trend", "curvature"):  # their values are mirror images
                continue
            found = [getattr(each, name) for each in losses + curves if isinstance(each, kind)]
            if typing.get_origin(annotation) is typing.Literal:
                assert set(found) == set(typing.get_args(annotation)), (kind, name)
            elif annotation is not float:
                assert {each is None for each in found} == {True, False}, (kind, name)


def as_parameter(case):
    marks = [pytest.mark.gpu] if case.backend == "on a device" else []
    return pytest.param(case, id="-".join(str(vars(case)[name]) for name in OPTIONS), marks=marks)


@pytest.mark.parametrize("case", list(map(as_parameter, CASES)))
@pytest.mark.quick_cases(12)
def test_a_meeting(case, tmp_path, capsys, request):
    if case.backend == "on a device":
        request.getfixturevalue("cuda")
    posed, refusal = pose(case, tmp_path), None
    entries = {"factorize": lambda *_: factorize(posed), "command": lambda *given: through_command(*given, capsys)}
    with warnings.catch_warnings():
        for name in ("the best restart had not", ".*refits had not", ".*is replaced by"):
            warnings.filterwarnings("ignore", name)
        warnings.simplefilter("ignore", nd.ModelWarning)
        try:
            fit = entries.get(case.entry, globals().get(f"through_{case.entry}"))(case, posed, tmp_path)
        except (ValueError, TypeError) as error:
            if not any(word in str(error) for word in clashes(case)):
                raise
            refusal = error
        assert (refusal is not None) == bool(clashes(case))
        if refusal is None:
            check(case, posed, fit)
