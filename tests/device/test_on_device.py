"""Whole fits on a GPU or the stand-in, beside the CPU's."""

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch._cli import main
from ndtorch._solvers import work
from ndtorch._solvers.control import StepControl, field

from ..solvers.problems import assert_feasible, assert_same_fit
from .test_budgets import RISING, counts_of

GAPS = np.random.default_rng(0).random((30, 20, 3)) < 0.7


@pytest.mark.parametrize(
    "options",
    [{}, {"mask": GAPS}, {"loss": "poisson"}, {"l2": 0.3, "signed": [0]}, {"l1": 0.1}, {"fixed_modes": [2]}],
    ids=lambda options: "-".join(options),
)
def test_the_batched_step_is_that_of_the_compiled_core(monkeypatch, options):
    plan = StepControl.plan

    def steps_on_the_real_data(self, table):
        plan(self, table)
        field(table, "is_lm")[:], field(table, "is_on_tucker_core")[:] = field(table, "n_iter") >= 3, False
        field(table, "solves_lm_in_float32")[:], field(table, "phase_iterations")[:] = False, field(table, "n_iter") - 3

    monkeypatch.setattr(StepControl, "plan", steps_on_the_real_data)
    data, orders = counts_of(30, 20, 3)[..., ::-1], [None, "increasing", "decreasing"]
    start = nd.factorize(data, 4, orders, max_iter=2, tol=0, seed=0)
    settings = {"solver": "gn", "backend": "torch", "init": start, "restarts": 2, "max_iter": 6, "tol": 0, "seed": 0}
    on_the_host = nd.factorize(data, 4, orders, **settings, **options)
    monkeypatch.setattr(work, "steps_on_the_device", lambda problem: True)
    batched = nd.factorize(data, 4, orders, **settings, **options)
    assert_same_fit(batched, on_the_host, 1e-5)
    assert batched.history[-1] < batched.history[3]


@pytest.mark.gpu
@pytest.mark.parametrize("options", [{}, {"mask": GAPS}, {"loss": "poisson"}], ids=lambda options: "-".join(options))
def test_many_restarts_end_at_the_cpus_loss(cuda, monkeypatch, options):
    monkeypatch.setattr("ndtorch._base.costs.LM_STEP_LAUNCHES", 0)  # as for far more restarts
    data = counts_of(30, 20, 3, rank=2)
    fit = nd.factorize(torch.from_numpy(data).to(cuda), 2, RISING, backend="triton", seed=0, **options)
    assert_feasible(fit, [None, "increasing", None])
    assert fit.solver == "gn" and fit.loss == pytest.approx(
        nd.factorize(data, 2, RISING, seed=0, **options).loss, rel=1e-4
    )


@pytest.mark.gpu
@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
@pytest.mark.parametrize("begins_on_the_cpu", [True, False])
def test_a_checkpoint_resumes_on_another_device(cuda, tmp_path, loss, begins_on_the_cpu):
    data, places = np.asfortranarray(counts_of(40, 30, 20, rank=2)), [{}, {"device": cuda, "backend": "triton"}]
    first, second = places if begins_on_the_cpu else places[::-1]
    options = {"loss": loss, "seed": 0, "restarts": 3}
    with pytest.warns(nd.ConvergenceWarning):
        begun = nd.factorize(data, 2, RISING, checkpoint=tmp_path / "run", max_iter=8, **options, **first)
    fit = nd.factorize(data, 2, RISING, checkpoint=tmp_path / "run", **options, **second)
    assert fit.converged and fit.loss <= begun.loss
    assert fit.loss == pytest.approx(nd.factorize(data, 2, RISING, **options).loss, rel=1e-4)


@pytest.mark.gpu
def test_the_command_that_checks_a_device(cuda, capsys):
    assert main(["check", "--device", "cuda"]) == 0, capsys.readouterr().out
