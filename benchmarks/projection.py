"""`project` beside torchisotonic, SciPy and Clarabel. Every answer is compared."""

import os
import sysconfig
from collections.abc import Iterator
from functools import partial

import clarabel
import numpy as np
import scipy.sparse
import torch
from scipy.optimize import isotonic_regression

import ndtorch as nd

from .harness import Row, timed
from .problems import title


def chains(device: str) -> Iterator[Row]:
    os.environ["PATH"] += os.pathsep + sysconfig.get_path("scripts")  # torchisotonic builds itself with ninja
    import torchisotonic

    torchisotonic.isotonic(torch.zeros(2, 3, dtype=torch.float64))
    nd.project(torch.zeros(2, 3, dtype=torch.float64, device=device))
    for shape in ((65_536, 16), (4096, 256), (64, 16_384)):
        rows = np.linspace(0, 3, shape[1]) + np.random.default_rng(0).normal(size=shape)
        ours, answer = timed(partial(nd.project, torch.from_numpy(rows).to(device), nonnegative=False))
        theirs, expected = timed(partial(torchisotonic.isotonic, torch.from_numpy(rows)))
        torch.testing.assert_close(answer.cpu(), expected, rtol=0, atol=1e-12)
        yield Row(f"Chain projection, {title(shape)}", ours, "torchisotonic", theirs)
        theirs, expected = timed(lambda rows=rows: [isotonic_regression(row).x for row in rows])
        np.testing.assert_allclose(answer.cpu(), expected, atol=1e-12)
        yield Row(f"Chain projection, {title(shape)}", ours, "SciPy, row by row", theirs)


def grid(device: str) -> Iterator[Row]:
    poset, ramp = nd.Poset.chain(32) * nd.Poset.chain(32), np.linspace(0, 1.5, 32)
    rows = np.add.outer(ramp, ramp).ravel() + np.random.default_rng(0).normal(size=(64, 1024))
    incidence, settings = poset.incidence(), clarabel.DefaultSettings()
    settings.verbose = False
    entries = -incidence.values().double().numpy(), incidence.indices().numpy()
    normals = scipy.sparse.csc_matrix(entries, tuple(incidence.shape))
    identity, cones = scipy.sparse.identity(1024, format="csc"), [clarabel.NonnegativeConeT(normals.shape[0])]

    def solve(row: np.ndarray) -> list[float]:
        return clarabel.DefaultSolver(identity, -row, normals, np.zeros(normals.shape[0]), cones, settings).solve().x

    ours, answer = timed(partial(nd.project, torch.from_numpy(rows).to(device), poset, nonnegative=False))
    theirs, expected = timed(lambda: [solve(row) for row in rows])
    np.testing.assert_allclose(answer.cpu(), expected, atol=5e-3)
    yield Row("Projection of 64 rows on a 32 × 32 grid", ours, "Clarabel", theirs)
