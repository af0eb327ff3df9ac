"""What 0.1.0 wrote still opens whole, and its seeded fits come out the same."""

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

FOLDER = ROOT / "tests/fixtures/0.1.0"
EXPECTED = np.load(FOLDER / "expected.npz")


@pytest.mark.parametrize("storage", released.STORAGES)
@pytest.mark.parametrize(("solver", "loss"), released.SOLVERS)
@pytest.mark.quick_cases(12)
def test_seeded_fits(solver, loss, storage):
    fit = released.seeded_fit(solver, loss, storage)
    np.testing.assert_allclose(
        np.vstack([fit.weights, *fit.factors]), EXPECTED[f"{solver} {loss} {storage}"], atol=1e-8
    )


@pytest.mark.parametrize("name", released.CHECKPOINTS)
def test_a_checkpoint_resumes_with_the_solver_that_wrote_it(tmp_path, name):
    path, seen = shutil.copy(FOLDER / f"checkpoint_{name}.npz", tmp_path), []
    fit = released.checkpointed_fit(name, checkpoint=path, callback=lambda progress: seen.append(progress.iteration))
    assert seen[0] == 8 and fit.solver in ("hals", "pg") and len(fit.history) == 12
    np.testing.assert_allclose(
        [each.loss for each in fit.restarts], EXPECTED[f"resumed {name}"], rtol=1e-4 if name == "masked" else 1e-9
    )


def test_saved_fits(tmp_path):
    fit, labelled = nd.load(FOLDER / "fit.npz"), nd.load(FOLDER / "labelled.npz")
    np.testing.assert_allclose(fit.to_tensor(), EXPECTED["model"])
    np.testing.assert_allclose(labelled.to_tensor(), EXPECTED["labelled"])
    assert fit.orders == tuple(released.ORDERS) and labelled.labels[0] == (3, 1, 2, 6, 5, 4)
    assert fit.relative_error is fit.explained is fit.solver is None and "rank 2" in repr(fit)
    np.testing.assert_allclose(fit.transform(released.DATA, 2), fit.factors[2], atol=1e-3)
    fit.save(tmp_path / "again.npz")
    assert_identical(nd.load(tmp_path / "again.npz"), fit)


def old_objects():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


def test_pickles():
    objects, saved = old_objects(), nd.load(FOLDER / "fit.npz")
    assert objects["poset"] == released.POSET
    assert_identical(objects["fit"], saved)
    assert objects["restart"].loss == saved.restarts[2].loss and objects["restart"].explained is None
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


def old_modules():
    return torch.load(FOLDER / "modules.pt", weights_only=False)


def test_modules_whole_and_as_a_state_dict():
    modules, rebuilt = old_modules(), nd.nn.Lattice(nd.nn.NDTensor((6, 5, 4), 2, released.ORDERS, dtype=torch.float64))
    rebuilt.load_state_dict(torch.load(FOLDER / "state_dict.pt"))
    for lattice in (modules["lattice"], rebuilt, rebuilt.freeze()):
        np.testing.assert_allclose(lattice(released.POINTS).detach(), EXPECTED["lattice"])
    np.testing.assert_allclose(modules["tensor"].to_tensor().detach(), EXPECTED["labelled"])


def test_new_pickles_name_no_private_module():
    objects, table = old_objects(), nd.from_frame(released.FRAME.reset_index(), ["dose"], "v")
    everything = [objects, old_modules(), table, nd.bootstrap(released.DATA, objects["fit"], draws=2, seed=0)]
    pickled = pickle.dumps(everything, protocol=2)
    named = {argument.split()[0] for code, argument, _ in pickletools.genops(pickled) if code.name == "GLOBAL"}
    assert {name for name in named if name.startswith("ndtorch")} == {"ndtorch", "ndtorch.nn", "ndtorch.tensorly"}
    copies = pickle.load(io.BytesIO(pickled))
    assert_identical(copies[0]["labelled"], objects["labelled"])
    assert repr(copies[2]) == repr(table)
