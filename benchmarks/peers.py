"""Each peer as a function that runs exactly so many iterations from a seeded start, with its own stop turned off."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pygenten
import pyplanc
import pyttb
import scipy.io
import torch
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from sklearn.decomposition import NMF
from tensorly.decomposition import constrained_parafac, non_negative_parafac_hals

from .problems import CP, Problem


class Side(NamedTuple):
    name: str
    run: Callable[[int, int], CP]  # from the iterations and the seed


def ndtorch(problem: Problem, device: str) -> Side:
    return Side("ndtorch", lambda n, seed: tuple(problem.fit(device, restarts=1, max_iter=n, tol=0, seed=seed).numpy()))


def tensorly_constrained(problem: Problem) -> Side:
    """It takes one constraint per mode, so its monotone factor may be negative."""
    constraints = {
        "monotonicity": dict.fromkeys(problem.orders, True),
        "non_negative": {mode: True for mode in range(problem.tensor.ndim) if mode not in problem.orders},
    }

    def run(iterations: int, seed: int) -> CP:
        options = {"n_iter_max": iterations, "tol_outer": 0, "random_state": seed}
        return tuple(constrained_parafac(problem.tensor, problem.rank, **options, **constraints))

    return Side("TensorLy `constrained_parafac`", run)


def tensorly_hals(problem: Problem) -> Side:
    def run(iterations: int, seed: int) -> CP:
        return tuple(non_negative_parafac_hals(problem.tensor, problem.rank, iterations, tol=0, random_state=seed))

    return Side("TensorLy `non_negative_parafac_hals`", run)


def scikit_learn(problem: Problem) -> Side:
    options = {"beta_loss": 1, "solver": "mu"} if problem.loss == "poisson" else {}

    def run(iterations: int, seed: int) -> CP:
        model = NMF(problem.rank, max_iter=iterations, tol=0, random_state=seed, **options)
        return None, [model.fit_transform(problem.tensor), model.components_.T]

    return Side("scikit-learn `NMF`", run)


def _random_factors(problem: Problem, seed: int) -> list[np.ndarray]:
    """Scaled so that the model's total is the data's."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((size, problem.rank)) for size in problem.tensor.shape]
    ratio = float(problem.tensor.sum()) / np.prod([factor.sum(0) for factor in factors], 0).sum()
    return [factor * ratio ** (1 / len(factors)) for factor in factors]


def planc(problem: Problem) -> Side:
    """Its HALS. Its `anlsbpp` calls threaded OpenBLAS inside OpenMP loops, which OpenBLAS warns may hang."""
    matrix = np.asfortranarray(problem.tensor)

    def run(iterations: int, seed: int) -> CP:
        w, h = map(np.asfortranarray, _random_factors(problem, seed))
        result = pyplanc.nmf(matrix, problem.rank, iterations, "hals", torch.get_num_threads(), Winit=w, Hinit=h)
        return None, [np.array(result.W), np.array(result.H)]

    return Side("pyplanc `hals`", run)


def genten(problem: Problem) -> Side:
    """L-BFGS-B with a lower bound of zero."""
    tensor = pygenten.Tensor(np.asfortranarray(problem.tensor))

    def run(iterations: int, seed: int) -> CP:
        stop = {"maxiters": iterations, "ftol": 0.0, "gtol": 0.0, "printitn": 0}
        start = pygenten.Ktensor(np.ones(problem.rank), _random_factors(problem, seed))
        model = pygenten.cp_opt(tensor, rank=problem.rank, init=start, lower=0.0, **stop)[0]
        return np.array(model.weights), [np.array(factor) for factor in model.factor_matrices]

    return Side("pygenten `cp_opt`", run)


def gcp_opt(problem: Problem) -> Side:
    tensor = pyttb.tensor(problem.tensor)

    def run(iterations: int, seed: int) -> CP:
        start, optimizer = pyttb.ktensor(_random_factors(problem, seed)), LBFGSB(maxiter=iterations, factr=0, pgtol=0)
        model = pyttb.gcp_opt(tensor, problem.rank, Objectives.POISSON, optimizer, init=start, printitn=0)[0]
        return model.weights, model.factor_matrices

    return Side("pyttb `gcp_opt`", run)


def has_rcppml() -> bool:
    command = ["Rscript", "-e", "library(RcppML)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True, check=False).returncode == 0


@contextlib.contextmanager
def rcppml(problem: Problem) -> Iterator[Side]:
    """For a sparse matrix."""
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.mmwrite(Path(folder, "data.mtx"), problem.tensor)
        script, threads = Path(__file__).with_name("rcppml.R"), torch.get_num_threads()
        command = ["Rscript", str(script), folder, str(problem.rank), str(threads)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:

            def run(iterations: int, seed: int) -> CP:
                print(iterations, seed, file=server.stdin, flush=True)
                assert server.stdout.readline() == "done\n"
                rows = np.fromfile(Path(folder, "factors")).reshape(-1, problem.rank)
                return None, np.split(rows, problem.tensor.shape[:1])

            yield Side("RcppML `nmf`", run)
