"""The calls behind the files in tests/fixtures/<release>.

To write a release's files, run this file with that release on the path and the folder as its argument.
"""

import inspect
import json
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import scipy.sparse
import torch

import ndtorch as nd

DATA = np.random.default_rng(0).poisson(2.0, (6, 5, 4)).cumsum(1) * (np.arange(120).reshape(6, 5, 4) % 7 > 1) * 1.0
POSET = nd.Poset(list("abcdef"), [("a", "b"), ("a", "c"), ("b", "d"), ("c", "d"), ("e", "f")])
ORDERS = [POSET, "increasing", None]
FRAME = pandas.DataFrame(DATA[:, :, 0], pandas.Index([3, 1, 2, 6, 5, 4], name="dose"), list("vwxyz"))
POINTS = torch.linspace(0, 1, 15, dtype=torch.float64).reshape(5, 3)
SOLVERS = [("hals", 2), ("pg", 2), ("pg", 1), ("pg", 1.5), ("mu", 1), ("mu", 0.5)]
STORAGES = {
    "dense": (DATA, {}),
    "masked": (DATA, {"mask": DATA != 4}),
    "weighted": (DATA, {"cell_weights": np.arange(1.0, 5)}),
    "tiled": (DATA, {"memory_limit": 70_000}),
    "sparse": (torch.tensor(DATA).to_sparse(), {}),
    "listed": (torch.tensor(DATA).to_sparse(), {"absent": "missing"}),
    "portable": (DATA, {"backend": "torch", "orders": [None, "increasing", "decreasing"]}),
}
CHECKPOINTS = {
    "dense": {"tensor": DATA, "orders": ORDERS},
    "masked": {"tensor": DATA.astype("f4").T, "mask": DATA.T != 4, "loss": "poisson"},
    "sparse": {"tensor": scipy.sparse.csr_array(DATA[:, :, 0]), "loss": "poisson"},
    "slabs": {"tensor": scipy.sparse.csr_array(DATA[:, :, 0]), "loss": 1.5},
    "waves": {"tensor": DATA, "memory_limit": 70_000, "restarts": 26},
}
# Since 0.2.0, which saved these in the middle of a phase of Levenberg-Marquardt steps.
LM_CHECKPOINTS = {"core": {"tensor": DATA, "orders": ORDERS}, "poisson": {"tensor": DATA, "loss": "poisson"}}


# Since 0.3.0.
AGES = np.array([1, 2, 3, 5, 8, 13, 21, 34.0])
CURVE = nd.Curve("increasing", "concave", df=5, at=AGES)
VISITS = np.random.default_rng(0).normal(np.outer(np.linspace(4, 6, 12), np.sqrt(AGES)), 0.3)
VISITS[::3, 1::2] = np.nan
BETWEEN = {0: [0, 3, 11], 1: [1.5, 10, 30]}
LOSSES = [
    *(nd.losses.Binomial(), nd.losses.Binomial("logit"), nd.losses.Huber(0.2), nd.losses.Poisson("log")),
    *(nd.losses.Poisson(), nd.losses.NegativeBinomial(), nd.losses.NegativeBinomial(0.2)),
]
COUNTS = np.random.default_rng(0).negative_binomial(5, 5 / (5 + np.outer(np.arange(1, 141), np.arange(1, 121)) / 99))
DEFAULT_FITS = {
    "pooled": {"tensor": VISITS, "rank": 1, "orders": [None, CURVE], "pooled": 0},
    "float32": {"tensor": COUNTS, "rank": 2, "loss": "poisson"},  # large enough for iterations in mixed precision
    "dispersion": {"tensor": COUNTS[100:115, 100:112], "rank": 1, "loss": "negative-binomial"},
}


def default_fit(name, **options):
    return nd.factorize(**DEFAULT_FITS[name], restarts=2, seed=0, **options)


def seeded_fit(solver, loss, storage):
    tensor, options = STORAGES[storage]
    options = {"orders": ORDERS, "restarts": 2, "seed": 0, "max_iter": 12, "tol": 0} | options
    return nd.factorize(tensor, 3, solver=solver, loss=loss, **options)


def checkpointed_fit(name, **options):
    return nd.factorize(**{"rank": 3, "restarts": 2, "seed": 0, "max_iter": 12, "tol": 0} | CHECKPOINTS[name] | options)


def lm_checkpointed_fit(name, **options):
    return nd.factorize(rank=3, solver="gn", restarts=2, seed=0, **LM_CHECKPOINTS[name], **options)


def parameters(function):
    """Each one's name, kind and default."""
    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in found]


def public_names():
    """Every public name and member, with its parameters if it is a function."""
    names = {}
    for module in (nd, nd.datasets, nd.distributed, nd.geometry, nd.losses, nd.nn, nd.plot, nd.sklearn, nd.tensorly):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            names[path] = parameters(value) if inspect.isfunction(value) else None
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith("_") or member == "__init__":
                    method = getattr(value, member)
                    is_function = inspect.isfunction(method) or inspect.ismethod(method)
                    names[f"{path}.{member}"] = parameters(method) if is_function else None
    del names["ndtorch.Factorization.__init__"], names["ndtorch.Progress.__init__"]  # never built by users
    return names


def flags(help_text):
    return sorted(set(re.findall(r"--[a-z][a-z-]+[a-z]\b", help_text)))


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    usage = subprocess.check_output([sys.executable, "-m", "ndtorch", "fit", "--help"], text=True)
    entries = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_names().items())
    (folder / "names.json").write_text(f"{{\n{entries}\n}}\n")
    (folder / "flags.json").write_text(json.dumps(flags(usage)) + "\n")

    expected = {}
    for solver, loss in SOLVERS:
        for storage in STORAGES:
            fit = seeded_fit(solver, loss, storage)
            expected[f"{solver} {loss} {storage}"] = np.vstack([fit.weights, *fit.factors])
    for name in CHECKPOINTS:
        path, solver = folder / f"checkpoint_{name}.npz", "pg" if "loss" in CHECKPOINTS[name] else "hals"
        checkpointed_fit(name, solver=solver, checkpoint=path, callback=lambda p: p.iteration == 7)
        expected[f"resumed {name}"] = [restart.loss for restart in checkpointed_fit(name, solver=solver).restarts]

    fit = nd.factorize(DATA, 2, ORDERS, restarts=3, seed=0)
    labelled = nd.factorize(FRAME, 2, {"dose": "unimodal"}, loss="multinomial", restarts=2, seed=0)
    fit.save(folder / "fit.npz")
    labelled.save(folder / "labelled.npz")
    objects = {
        "poset": POSET,
        "fit": fit,
        "labelled": labelled,
        "restart": fit.restarts[2],
        "table": fit.compare_restarts(),
        "selection": nd.select_rank(DATA, 2, ORDERS, folds=2, restarts=1, seed=0, tol=1e-3),
        "estimator": nd.tensorly.CP_ND(2, ORDERS, random_state=0).fit(DATA),
        "functions": [nd.factorize, nd.project, nd.load, nd.select_rank, nd.ConvergenceWarning, nd.Interrupted],
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    lattice = nd.nn.Lattice.from_factorization(fit)
    torch.save({"lattice": lattice, "tensor": nd.nn.NDTensor.from_factorization(labelled)}, folder / "modules.pt")
    torch.save(lattice.state_dict(), folder / "state_dict.pt")
    expected |= {"model": fit.to_tensor(), "labelled": labelled.to_tensor(), "lattice": lattice(POINTS).detach()}
    expected |= write_what_came_with_the_second_release(folder, fit) | write_what_came_with_the_third_release(folder)
    np.savez_compressed(folder / "expected.npz", **expected)


def write_what_came_with_the_second_release(folder, fit):
    expected = {}
    for name, last in {"core": 1, "poisson": 22}.items():
        path = folder / f"checkpoint_joint_{name}.npz"
        lm_checkpointed_fit(name, checkpoint=path, callback=lambda p, last=last: p.iteration == last)
        expected[f"joint {name}"] = lm_checkpointed_fit(name).loss
    held = nd.factorize(DATA - 1, 2, signed=[0], known={2: np.arange(1.0, 5)}, l2=0.1, restarts=2, seed=0)
    held.save(folder / "held.npz")
    objects = {
        "held": held,
        "bootstrap": nd.bootstrap(DATA, fit, draws=4, seed=0),
        "table": nd.from_frame(FRAME.reset_index(), ["dose"], "v"),
        "nmf": nd.sklearn.NondecreasingNMF(2, order="increasing", random_state=0).fit(DATA[:, :, 0]),
    }
    (folder / "more_objects.pickle").write_bytes(pickle.dumps(objects))
    tensor = nd.nn.NDTensor.from_factorization(fit)
    modules = {"encoder": nd.nn.Encoder(tensor, 2), "affine": nd.nn.Lattice(tensor, affine=True)}
    torch.save(modules, folder / "more_modules.pt")
    return expected | {
        "held": held.to_tensor(),
        "bands": np.stack(objects["bootstrap"].cells()),
        "scores": objects["nmf"].transform(DATA[:, :, 0]),
        "encoded": modules["encoder"](torch.tensor(DATA[:, :, 0])).detach(),
        "affine": modules["affine"](POINTS).detach(),
    }


def write_what_came_with_the_third_release(folder):
    expected = {}
    for name, last in {"pooled": 9, "float32": 17, "dispersion": 4}.items():
        path = folder / f"checkpoint_default_{name}.npz"
        default_fit(name, checkpoint=path, callback=lambda p, last=last: p.iteration == last)
        expected[f"default {name}"] = default_fit(name, checkpoint=shutil.copy(path, folder / "copy.npz")).loss
        (folder / "copy.npz").unlink()
    fits = {"pooled": default_fit("pooled"), "dispersion": default_fit("dispersion")}
    for name, loss in zip(("logit", "huber", "log"), LOSSES[1:4], strict=True):
        fits[name] = nd.factorize(DATA / 25 + 0.1, 1, loss=loss, signed=[0], restarts=1, seed=0)
    for name, fit in fits.items():
        fit.save(folder / f"{name}.npz")
        expected[f"expected {name}"] = fit.expected()
    objects = fits | {
        "losses": LOSSES,
        "curve": CURVE,
        "bootstrap": nd.bootstrap(VISITS, fits["pooled"], draws=4, seed=0),
    }
    (folder / "third_objects.pickle").write_bytes(pickle.dumps(objects))
    module = nd.nn.NDTensor.from_factorization(fits["pooled"])
    torch.save(module, folder / "curve_module.pt")
    return expected | {
        "intervals": np.stack(fits["pooled"].predict_interval(BETWEEN)),
        "pooled bands": np.stack(objects["bootstrap"].cells()),
        "pooled scores": fits["pooled"].transform(VISITS),
    }


if __name__ == "__main__":
    write(Path(sys.argv[1]))
