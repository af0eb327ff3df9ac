"""However the data are stored or cut up, a fit follows the same path."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch

import ndtorch as nd
from ndtorch._operands.cells import DenseCells

from .. import oracles
from ..processes import script
from ..solvers.problems import assert_feasible, assert_same_fit, planted

SHORT = {"max_iter": 6, "tol": 0, "seed": 0, "restarts": 3}
ORDERS = {1: "increasing"}
PAIRS = [("hals", 2), ("pg", 1), ("mu", 1), ("pg", 2), ("mu", 2), ("pg", 1.5)]
pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


def counts(shape):
    return (
        np.random.default_rng(0).poisson(3 * planted(0, shape, 3, [None, "increasing"] + [None] * (len(shape) - 2))[1])
        * 1.0
    )


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("solver", "loss"), [("hals", 2), ("pg", 1), ("mu", 0.5)])
@pytest.mark.parametrize("shape", [(90, 70), (30, 20, 12), (9, 10, 8, 7)])
@pytest.mark.quick_cases(4)
def test_tiles_and_batches(shape, solver, loss, masked):
    data = counts(shape)
    options = SHORT | {
        "solver": solver,
        "loss": loss,
        "restarts": 5,
        "max_iter": 3,
        "mask": data != 2 if masked else None,
    }
    assert_same_fit(
        nd.factorize(data, 2, ORDERS, memory_limit=150_000, **options), nd.factorize(data, 2, ORDERS, **options)
    )


@pytest.mark.parametrize("layout", ["C", "F"])
@pytest.mark.parametrize(("loss", "solver", "passes"), [(2, "auto", 2), (1, "pg", 4)])
def test_a_memory_map_is_read_once_per_pass_for_all_restarts(tmp_path, monkeypatch, layout, loss, solver, passes):
    """In memory, "auto" takes approximate steps for counts, so there the solver is named."""
    data = counts((40, 30, 50))
    np.save(tmp_path / "data.npy", np.asarray(data, np.int16, layout))
    mapped, sizes, read = np.load(tmp_path / "data.npy", "r"), [], DenseCells.read
    expected = nd.factorize(data, 2, ORDERS, loss=loss, solver=solver, **SHORT)
    monkeypatch.setattr(DenseCells, "read", lambda self, box: sizes.append(self.values[box].size) or read(self, box))
    totals = []
    for length in (5, 6):
        sizes.clear()
        fit = nd.factorize(
            mapped, 2, ORDERS, loss=loss, solver=solver, memory_limit=2**21, **SHORT | {"max_iter": length}
        )
        totals.append(sum(sizes))
    assert_same_fit(fit, expected)
    assert max(sizes) < data.size / 4 and totals[1] - totals[0] == passes * data.size


@pytest.mark.parametrize("backend", ["native", "torch"], indirect=True)
@pytest.mark.parametrize(("solver", "loss"), PAIRS)
@pytest.mark.parametrize("limit", [None, 100_000])
@pytest.mark.quick_cases(4)
def test_sparse_matches_dense(backend, device, solver, loss, limit):
    data, options = torch.tensor(counts((20, 15, 12)), device=device), SHORT | {"solver": solver, "loss": loss}
    fit = nd.factorize(data.to_sparse(), 2, ORDERS, backend=backend, memory_limit=limit, **options)
    assert torch.is_tensor(fit.weights) and not fit.factors[0].is_sparse
    assert_same_fit(fit, nd.factorize(data, 2, ORDERS, **options), 1e-6)


@pytest.mark.parametrize("backend", ["native", "torch"], indirect=True)
@pytest.mark.parametrize(("solver", "loss"), [*PAIRS, ("pg", 0), ("mu", -1)])
def test_absent_cells_can_be_missing(backend, device, solver, loss):
    data, weights = torch.tensor(counts((12, 10, 8)), device=device), torch.arange(1.0, 9)
    options = SHORT | {"solver": solver, "loss": loss, "cell_weights": weights}
    fit = nd.factorize(data.to_sparse(), 2, ORDERS, absent="missing", backend=backend, **options)
    assert_same_fit(fit, nd.factorize(data, 2, ORDERS, mask=data > 0, **options), 1e-6)


def test_every_format_and_duplicates(two_threads):
    data = counts((200, 150))
    expected, cells = nd.factorize(data, 2, ORDERS, **SHORT), np.repeat(np.nonzero(data), data[data > 0].astype(int), 1)
    ones = np.ones(cells.shape[1], np.int64)
    for sparse in (
        scipy.sparse.csr_array(data),
        scipy.sparse.csc_matrix(data),
        scipy.sparse.coo_array((ones, cells), data.shape),
        torch.tensor(data).to_sparse_csr(),
        torch.sparse_coo_tensor(cells, ones, data.shape),
    ):
        fit = nd.factorize(sparse, 2, ORDERS, **SHORT)
        assert torch.is_tensor(fit.weights) == torch.is_tensor(sparse)
        assert_same_fit(fit, expected)


def test_sparse_with_a_mask_or_without_cells():
    data = counts((12, 10))
    mask = np.random.default_rng(1).random(data.shape) < 0.8
    fit = nd.factorize(scipy.sparse.csr_array(data), 2, mask=mask, **SHORT)
    assert fit.loss == pytest.approx(oracles.loss(data, fit, 2, mask).item())
    for loss in (1, 2):
        assert nd.factorize(scipy.sparse.csr_array((5, 4)), 2, loss=loss, seed=0).loss == 0
    with pytest.raises(ValueError, match=r"cell \(0, 1\) is 0"):
        nd.factorize(scipy.sparse.eye_array(3), 1, loss=0)


@pytest.mark.parametrize(
    "options", [{"loss": 2}, {"loss": 1}, {"loss": 2, "init": "als"}, {"loss": 0.5, "absent": "missing"}]
)
@pytest.mark.filterwarnings("ignore::ndtorch.ModelWarning")
@pytest.mark.quick_cases(1)
def test_a_sparse_tensor_is_never_made_dense(options):
    indices = np.random.default_rng(0).integers(0, 20_000, (4, 500))
    fit = nd.factorize(torch.sparse_coo_tensor(indices, np.ones(500), (20_000,) * 4), 2, ORDERS, **SHORT | options)
    assert_feasible(fit, [None, "increasing", None, None])
    assert np.isfinite(fit.history).all() and fit.loss < fit.history[0] + 1e-9


def test_a_request_that_cannot_fit_names_what_it_needs():
    data = counts((90, 70))
    with pytest.raises(ValueError, match="needs a memory_limit of at least") as caught:
        nd.factorize(data, 5, memory_limit=1000, **SHORT)
    needed = int(str(caught.value).split("at least ")[1].split()[0])
    tight = nd.factorize(data, 5, memory_limit=needed, **SHORT)
    # The least limit leaves no room for Levenberg-Marquardt steps, so "auto" takes block descent's path there.
    assert tight.solver == "hals"
    assert_same_fit(tight, nd.factorize(data, 5, solver="hals", **SHORT))


@pytest.mark.skipif(not Path("/proc/self/clear_refs").exists(), reason="reads Linux's peak memory")
@pytest.mark.slow
def test_peak_memory():
    output = script("""
        from pathlib import Path
        import numpy as np, ndtorch as nd, ndtorch.tensorly

        def peak():
            return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024

        def extra(fit, data, **options):
            fit(data[:20, :3, :20].copy(), 4, {1: "increasing"}, **options)
            Path("/proc/self/clear_refs").write_text("5")
            before = peak()
            fit(data, 4, {1: "increasing"}, **options)
            print(peak() - before)

        thin = np.random.default_rng(0).random((200, 3, 200))
        for init in ("random", "als"):
            extra(nd.factorize, thin, init=init, max_iter=2, tol=0)
        extra(nd.tensorly.nondecreasing_parafac, thin, init="svd", n_iter_max=2)
        data = np.random.default_rng(0).random((500, 500, 500))
        short = {"max_iter": 1, "tol": 0, "memory_limit": 128e6}
        extra(nd.factorize, data, restarts=8, **short)
        data[0, 0, 0] = np.nan
        extra(nd.factorize, data, restarts=1, loss="poisson", **short)
    """).stdout
    extras = list(map(int, output.split()))
    assert max(extras[:3]) < 20 * 200 * 3 * 200 * 8
    assert len(extras) == 5 and max(extras[3:]) < 2 * 128e6
