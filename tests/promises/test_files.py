"""What each release wrote still opens whole, and its seeded fits come out the same."""

import io
import pickle
import pickletools
import shutil

import numpy as np
import pytest
import torch

import ndtorch as nd

from ..processes import ROOT
from ..solvers.problems import assert_identical
from . import released

FIRST, SECOND, THIRD = (ROOT / "tests/fixtures" / release for release in ("0.1.0", "0.2.0", "0.3.0"))
since_the_second = pytest.mark.parametrize("folder", [SECOND, THIRD], ids=lambda folder: folder.name)


@pytest.fixture(params=[FIRST, SECOND, THIRD], ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def expected(folder):
    return np.load(folder / "expected.npz")


@pytest.mark.parametrize("storage", released.STORAGES)
@pytest.mark.parametrize(("solver", "loss"), released.SOLVERS)
@pytest.mark.quick_cases(12)
def test_seeded_fits(expected, solver, loss, storage):
    fit = released.seeded_fit(solver, loss, storage)
    np.testing.assert_allclose(
        np.vstack([fit.weights, *fit.factors]), expected[f"{solver} {loss} {storage}"], atol=1e-8
    )


@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_a_checkpoint_resumes_with_the_solver_that_wrote_it(folder, expected, tmp_path, name):
    path, seen = shutil.copy(folder / f"checkpoint_{name}.npz", tmp_path), []
    fit = released.checkpointed_fit(name, checkpoint=path, callback=lambda progress: seen.append(progress.iteration))
    assert seen[0] == 8 and fit.solver in ("hals", "pg") and len(fit.history) == 12
    np.testing.assert_allclose(
        [each.loss for each in fit.restarts], expected[f"resumed {name}"], rtol=1e-4 if name == "masked" else 1e-9
    )


def test_saved_fits(folder, expected, tmp_path):
    fit, labelled = nd.load(folder / "fit.npz"), nd.load(folder / "labelled.npz")
    np.testing.assert_allclose(fit.to_tensor(), expected["model"])
    np.testing.assert_allclose(labelled.to_tensor(), expected["labelled"])
    assert fit.orders == tuple(released.ORDERS) and labelled.labels[0] == (3, 1, 2, 6, 5, 4)
    assert (fit.relative_error is fit.explained is fit.solver is None) == (folder == FIRST) and "rank 2" in repr(fit)
    np.testing.assert_allclose(fit.transform(released.DATA, 2), fit.factors[2], atol=1e-3)
    fit.save(tmp_path / "again.npz")
    assert_identical(nd.load(tmp_path / "again.npz"), fit)


def old_objects(folder):
    return pickle.loads((folder / "objects.pickle").read_bytes())


def test_pickles(folder):
    objects, saved = old_objects(folder), nd.load(folder / "fit.npz")
    assert objects["poset"] == released.POSET
    assert_identical(objects["fit"], saved)
    assert (
        objects["restart"].loss == saved.restarts[2].loss
        and objects["restart"].explained == saved.restarts[2].explained
    )
    assert objects["labelled"].labelled_factors["dose"].index.tolist() == [3, 1, 2, 6, 5, 4]
    assert len(objects["table"]) == 3 and objects["selection"].fit.shape == released.DATA.shape
    assert objects["estimator"].fit(released.DATA).decomposition_.shape == released.DATA.shape
    assert objects["functions"] == [
        nd.factorize,
        nd.project,
        nd.load,
        nd.select_rank,
        nd.ConvergenceWarning,
        nd.Interrupted,
    ]


def old_modules(folder):
    return torch.load(folder / "modules.pt", weights_only=False)


def test_modules_whole_and_as_a_state_dict(folder, expected):
    modules, rebuilt = (
        old_modules(folder),
        nd.nn.Lattice(nd.nn.NDTensor((6, 5, 4), 2, released.ORDERS, dtype=torch.float64)),
    )
    rebuilt.load_state_dict(torch.load(folder / "state_dict.pt"))
    for lattice in (modules["lattice"], rebuilt, rebuilt.freeze()):
        np.testing.assert_allclose(lattice(released.POINTS).detach(), expected["lattice"])
    np.testing.assert_allclose(modules["tensor"].to_tensor().detach(), expected["labelled"])


def test_new_pickles_name_no_private_module(folder):
    objects, table = old_objects(folder), nd.from_frame(released.FRAME.reset_index(), ["dose"], "v")
    everything = [objects, old_modules(folder), table, nd.bootstrap(released.DATA, objects["fit"], draws=2, seed=0)]
    pickled = pickle.dumps(everything, protocol=2)
    named = {argument.split()[0] for code, argument, _ in pickletools.genops(pickled) if code.name == "GLOBAL"}
    assert {name for name in named if name.startswith("ndtorch")} == {"ndtorch", "ndtorch.nn", "ndtorch.tensorly"}
    copies = pickle.load(io.BytesIO(pickled))
    assert_identical(copies[0]["labelled"], objects["labelled"])
    assert repr(copies[2]) == repr(table)


@since_the_second
@pytest.mark.parametrize("name", released.LM_CHECKPOINTS)
def test_a_checkpoint_of_levenberg_marquardt_steps_resumes_to_the_same_optimum(folder, tmp_path, name):
    path, seen = shutil.copy(folder / f"checkpoint_joint_{name}.npz", tmp_path), []
    fit = released.lm_checkpointed_fit(name, checkpoint=path, callback=lambda now: seen.append(now.iteration))
    assert seen[0] > 1 and fit.converged
    assert fit.loss == pytest.approx(np.load(folder / "expected.npz")[f"joint {name}"], rel=1e-5)


@since_the_second
def test_what_came_with_the_second_release(folder):
    expected, objects = np.load(folder / "expected.npz"), pickle.loads((folder / "more_objects.pickle").read_bytes())
    for held in (objects["held"], nd.load(folder / "held.npz")):
        np.testing.assert_allclose(held.to_tensor(), expected["held"])
        assert held.signed_modes == (0,) and "1 known" in repr(held)
    np.testing.assert_allclose(objects["bootstrap"].cells(), expected["bands"])
    np.testing.assert_allclose(objects["nmf"].transform(released.DATA[:, :, 0]), expected["scores"], atol=1e-9)
    assert objects["nmf"].fit(released.DATA[:, :, 0]).n_iter_ and nd.factorize(objects["table"], 1).shape == (6,)
    modules = torch.load(folder / "more_modules.pt", weights_only=False)
    np.testing.assert_allclose(modules["encoder"](torch.tensor(released.DATA[:, :, 0])).detach(), expected["encoded"])
    np.testing.assert_allclose(modules["affine"](released.POINTS).detach(), expected["affine"])


@pytest.mark.parametrize("name", released.DEFAULT_FITS)
def test_a_checkpoint_of_the_third_release_resumes_to_the_same_optimum(tmp_path, name):
    path, seen = shutil.copy(THIRD / f"checkpoint_default_{name}.npz", tmp_path), []
    fit = released.default_fit(name, checkpoint=path, callback=lambda now: seen.append(now.iteration))
    assert seen[0] > 4 and fit.converged
    assert fit.loss == pytest.approx(np.load(THIRD / "expected.npz")[f"default {name}"], rel=1e-4)


def test_what_came_with_the_third_release():
    expected, objects = np.load(THIRD / "expected.npz"), pickle.loads((THIRD / "third_objects.pickle").read_bytes())
    for name in ("pooled", "dispersion", "logit", "huber", "log"):
        for fit in (objects[name], nd.load(THIRD / f"{name}.npz")):
            np.testing.assert_allclose(fit.expected(), expected[f"expected {name}"])
            assert (fit.dispersion is not None) == (name == "dispersion") and "rank 1" in repr(fit)
    for pooled in (objects["pooled"], nd.load(THIRD / "pooled.npz")):
        np.testing.assert_allclose(pooled.predict_interval(released.BETWEEN), expected["intervals"])
        np.testing.assert_allclose(pooled.transform(released.VISITS), expected["pooled scores"])
        assert len(nd.bootstrap(released.VISITS, pooled, draws=2, seed=0)) == 2
    assert objects["losses"] == released.LOSSES and objects["curve"] == released.CURVE
    np.testing.assert_allclose(objects["bootstrap"].cells(), expected["pooled bands"])
    module = torch.load(THIRD / "curve_module.pt", weights_only=False)
    np.testing.assert_allclose(module.to_tensor().detach(), expected["expected pooled"])
