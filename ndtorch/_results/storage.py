"""The file format of a saved fit. docs/files.md describes it."""

import datetime
import decimal
import fractions
from typing import Any

import numpy as np
import torch

from .._base.files import read_archive, write_archive
from .._base.types import PathLike
from .._operands.losses import read_loss
from .._orders.plan import ResolvedOrder, UnimodalAlong
from .._orders.poset import Poset
from .fits import SCALARS, Fits, Setting

_VERSION = 1


def write(path: PathLike, fits: Fits, index: int) -> None:
    setting, as_torch, fits = fits.setting, isinstance(fits.weights, torch.Tensor), fits.on(None)
    arrays = {name: getattr(fits, name) for name in ("weights", *SCALARS)}
    arrays["history"] = np.concatenate(fits.history)
    modes = []
    for mode, order in enumerate(setting.orders):
        arrays[f"factor_{mode}"] = fits.factors[mode]
        entry = {"name": _encode(setting.mode_names[mode]), "labels": _encode(setting.labels[mode]), "order": order}
        if isinstance(order, Poset):
            arrays[f"edges_{mode}"] = order._edges.numpy()
            entry |= {"order": "poset", "poset_labels": _encode(order._labels)}
        elif isinstance(order, UnimodalAlong):
            entry |= {"order": "unimodal", "path": order.path}
        modes.append(entry)
    header = {
        "modes": modes,
        "loss": read_loss(setting.loss).name if callable(setting.loss) else setting.loss,
        "fixed_modes": setting.fixed_modes,
        "seed": setting.seed,
        "torch": as_torch,
        "index": index,
    }
    write_archive(path, "fit", _VERSION, header, arrays)


def read(path: PathLike) -> tuple[Fits, int]:
    header, arrays = read_archive(path, "fit", _VERSION)
    try:
        modes = header["modes"]
        factors = [arrays[f"factor_{mode}"] for mode in range(len(modes))]
        setting = Setting(
            tuple(
                _order(entry, factors[mode].shape[1], arrays.get(f"edges_{mode}")) for mode, entry in enumerate(modes)
            ),
            tuple(_decode(entry["name"]) for entry in modes),
            tuple(_decode(entry["labels"]) for entry in modes),
            header["loss"],
            tuple(header["fixed_modes"]),
            header["seed"],
        )
        history = np.split(arrays["history"], np.cumsum(arrays["n_iter"])[:-1])
        fits = Fits(setting, arrays["weights"], factors, history=history, **{name: arrays[name] for name in SCALARS})
        return fits.on(torch.device("cpu") if header["torch"] else None), header["index"]
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged ndtorch fit ({type(error).__name__}: {error})") from None


def _order(entry: dict[str, Any], size: int, edges: Any) -> ResolvedOrder:
    if entry["order"] == "poset":  # built as from relations: the kernels trust a poset's edges
        return Poset._from_covers(size, _decode(entry["poset_labels"]), Poset(size, edges.T)._edges.numpy())
    if "path" in entry and sorted(entry["path"]) != list(range(size)):
        raise IndexError("a unimodal path is not a permutation")
    return UnimodalAlong(tuple(entry["path"])) if "path" in entry else entry["order"]


def _encode(label: Any) -> Any:
    """JSON's own scalars stay, a tuple is a list, and anything else is {type: parts}."""
    kind = type(label).__name__
    if isinstance(label, np.datetime64 | np.timedelta64):
        return {"numpy": [label.dtype.str, int(label.astype(np.int64))]}
    if isinstance(label, np.generic):
        return _encode(label.item())
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [_encode(each) for each in label]
    if type(label).__module__.startswith("pandas"):
        if kind == "Timestamp":
            return {kind: [label.isoformat(), getattr(label.tz, "key", None)]}
        if kind == "Timedelta":
            return {kind: [label.value]}
        if kind == "Period":
            return {kind: [label.ordinal, label.freqstr]}
        if kind == "Interval":
            return {kind: [_encode(label.left), _encode(label.right), label.closed]}
    if type(label) in (datetime.datetime, datetime.date, datetime.time):
        return {kind: [label.isoformat()]}
    if isinstance(label, datetime.timedelta):
        return {"timedelta": [label.days, label.seconds, label.microseconds]}
    if type(label) in (decimal.Decimal, fractions.Fraction):
        return {kind: [str(label)]}
    if isinstance(label, bytes):
        return {"bytes": [label.hex()]}
    if isinstance(label, frozenset):
        return {"frozenset": [_encode(tuple(label))]}
    raise TypeError(
        f"the label {label!r} is a {kind}, which cannot be saved; use text, numbers, dates or tuples of them"
    )


_BUILDERS: dict[str, Any] = {
    "numpy": lambda dtype, count: np.int64(count).astype(dtype),
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": datetime.timedelta,
    "Decimal": decimal.Decimal,
    "Fraction": fractions.Fraction,
    "bytes": bytes.fromhex,
    "frozenset": frozenset,
}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decode, value))
    if not isinstance(value, dict):
        return value
    ((kind, parts),) = value.items()
    parts = _decode(parts)
    if kind in _BUILDERS:
        return _BUILDERS[kind](*parts)
    import pandas

    if kind == "Timestamp":
        return pandas.Timestamp(parts[0]).tz_convert(parts[1]) if parts[1] else pandas.Timestamp(parts[0])
    if kind == "Period":
        return pandas.Period(ordinal=parts[0], freq=parts[1])
    return {"Timedelta": pandas.Timedelta, "Interval": pandas.Interval}[kind](*parts)
