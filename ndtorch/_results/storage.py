"""The file format of a saved fit. docs/files.md describes it."""

from typing import Any

import numpy as np
import torch

from .._base.covariates import from_plain, plain
from .._base.files import read_archive, write_archive
from .._base.types import Array, PathLike
from .._losses import argument_of, read_loss, restored_loss
from .._orders.constraints import constraint_of, restored
from .labels import decode, encode
from .restarts import OPTIONAL_STATISTICS, STATISTICS, Description, Restarts

_VERSION = 4
_ADDED_IN = {  # fields of the description, by the version that brought them
    2: ("solver", "absent", "signed_modes", "known", "levels", "penalties"),
    3: ("components", "rescalings", "pooled"),
    4: ("population",),
}


def write(path: PathLike, restarts: Restarts, index: int) -> None:
    description, as_torch = restarts.description, isinstance(restarts.weights, torch.Tensor)
    restarts = restarts.on(None)
    arrays = {"weights": restarts.weights, "history": np.concatenate(restarts.history), **restarts.statistics()}
    modes = []
    for mode, order in enumerate(description.orders):
        arrays[f"factor_{mode}"] = restarts.factors[mode]
        entry, array = constraint_of(order)._saved()
        if array is not None:
            arrays[f"edges_{mode}"] = array
        entry |= {"name": description.mode_names[mode], "labels": description.labels[mode]}
        modes.append({key: encode(value) for key, value in entry.items()})
    header = {
        "modes": modes,
        "loss": description.loss if isinstance(description.loss, str) else read_loss(description.loss).saved(),
        "fixed_modes": description.fixed_modes,
        "seed": description.seed,
        "torch": as_torch,
        "index": index,
    }
    header |= {name: encode(getattr(description, name)) for names in _ADDED_IN.values() for name in names}
    if covariates := plain(description.covariates):
        header["covariates"], arrays["covariates"] = encode(covariates[0]), covariates[1]
    write_archive(path, "fit", _VERSION, header, arrays)


def read(path: PathLike) -> tuple[Restarts, int]:
    header, arrays = read_archive(path, "fit", _VERSION)
    try:
        factors = [arrays[f"factor_{mode}"] for mode in range(len(header["modes"]))]
        _check_arrays(arrays, factors, header["index"], header.get("pooled"))
        description = _description(header, arrays, [factor.shape[1] for factor in factors])
        history = np.split(arrays["history"], np.cumsum(arrays["n_iter"])[:-1])
        statistics = {name: arrays[name] for name in (*STATISTICS, *OPTIONAL_STATISTICS) if name in arrays}
        restarts = Restarts(description, arrays["weights"], factors, history=history, **statistics)
        return restarts.on(torch.device("cpu") if header["torch"] else None), header["index"]
    except (LookupError, TypeError, AttributeError, ValueError, ArithmeticError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise ValueError(f"{path} is a damaged ndtorch fit: {reason}") from None


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _check_arrays(arrays: dict[str, Array], factors: list[Array], index: Any, pooled: Any) -> None:
    weights = arrays["weights"]
    _require(weights.ndim == 2 and weights.size and factors, f"its weights have shape {weights.shape}")
    _require(weights.dtype in (np.float32, np.float64), f"its weights have dtype {weights.dtype}")
    _require(not (weights < 0).any(), "a weight is negative")
    count, rank = weights.shape
    _require(type(index) is int and 0 <= index < count, f"it is restart {index} of {count}")
    for mode, factor in enumerate(factors):
        agrees = (
            factor.ndim == 3 and factor.size and factor.shape[::2] == (count, rank) and factor.dtype == weights.dtype
        )
        _require(
            agrees, f"factor {mode} is {factor.dtype} {factor.shape}, but the weights {weights.dtype} {weights.shape}"
        )
    inner_shapes = {"column_norms": (len(factors), rank), "prior_mean": (rank,), "prior_covariance": (rank, rank)}
    if pooled is not None:
        _require(
            {"prior_mean", "prior_covariance", "noise", "posterior"} <= arrays.keys(), "it lacks what pooling learned"
        )
        inner_shapes["posterior"] = (factors[pooled].shape[1], rank, rank)
    _require(("covariates" in arrays) == ("prior_coefficients" in arrays), "it has only half of its covariates")
    if "covariates" in arrays:
        rows, columns = arrays["covariates"].shape
        _require(rows == factors[pooled].shape[1], f"it has covariates for {rows} rows")
        inner_shapes["prior_coefficients"] = (1 + columns, rank)
    for name in (*STATISTICS, *(name for name in OPTIONAL_STATISTICS if name in arrays)):
        shape = (count, *inner_shapes.get(name, ()))
        _require(arrays[name].shape == shape, f"{name} has shape {arrays[name].shape}, and not {shape}")
        _require(arrays[name].dtype.kind in "bif", f"{name} has dtype {arrays[name].dtype}")
    n_iter = arrays["n_iter"]
    _require((n_iter >= 0).all() and arrays["history"].shape == (n_iter.sum(),), "its history and n_iter disagree")


def _description(header: dict[str, Any], arrays: dict[str, Array], sizes: list[int]) -> Description:
    modes, loss = [{key: decode(value) for key, value in entry.items()} for entry in header["modes"]], header["loss"]
    description = Description(
        orders=tuple(restored(entry, arrays.get(f"edges_{mode}"), sizes[mode]) for mode, entry in enumerate(modes)),
        mode_names=tuple(entry["name"] for entry in modes),
        labels=tuple(entry["labels"] for entry in modes),
        loss=loss if str(loss).startswith("callable") else argument_of(restored_loss(loss)),
        fixed_modes=tuple(header["fixed_modes"]),
        seed=header["seed"],
        covariates=from_plain((decode(header["covariates"]), arrays["covariates"])) if "covariates" in arrays else None,
        **{
            name: decode(header[name])
            for version, names in _ADDED_IN.items()
            if version <= header["version"]
            for name in names
        },
    )
    for mode, (labels, size) in enumerate(zip(description.labels, sizes, strict=True)):
        _require(labels is None or len(labels) == size, f"the labels of mode {mode} do not number {size}")
    _require(
        {*description.fixed_modes, *description.signed_modes} <= set(range(len(sizes))), "it names an unknown mode"
    )
    for per_mode in (description.known, description.levels, description.penalties):
        _require(per_mode is None or len(per_mode) == len(sizes), "its header disagrees on the number of modes")
    return description
