"""`Factorization.transform`: a fit of one mode, with the others held."""

from typing import Any

import numpy as np
import torch

from ._base import checks
from ._base.arrays import real_array, to_numpy
from ._factorization import Factorization
from ._factorize import factorize
from ._inputs import labelled
from ._inputs.table import read_table
from ._orders.plan import plan_of


def transform(fit: Factorization, new: Any, mode: Any, options: dict[str, Any]) -> Any:
    mode, modes = checks.mode_index("mode", mode, fit.mode_names), len(fit.shape)
    if plan_of(fit.orders[mode], fit.shape[mode]).kind != "free":
        raise ValueError(
            f"mode {mode} is ordered, so new slices have no place in it; transform needs an unordered mode"
        )
    loss = options.pop("loss", fit._fits.setting.loss)
    if isinstance(loss, str) and loss.startswith("callable"):
        raise ValueError(f"this fit was loaded without its loss ({loss}); pass it again as loss=")
    is_labelled = labelled.is_labelled(new)
    single = not is_labelled and len(np.shape(new)) == modes - 1
    if single:
        new = _with_mode("new", new, mode)
        for name in ("mask", "cell_weights"):
            if options.get(name) is not None and len(np.shape(options[name])) == modes - 1:
                options[name] = _with_mode(name, options[name], mode)
    table = read_table(new)
    shape, names = table.cells.shape, [axis.name for axis in table.axes]
    if len(shape) != modes:
        raise ValueError(f"new must have {modes} modes like the fitted tensor, but has shape {shape}")
    by_name = None not in names and None not in fit.mode_names
    sources = [checks.mode_index("new", name, fit.mode_names) for name in names] if by_name else range(modes)

    factors = []
    for axis, size, source in zip(table.axes, shape, sources, strict=True):
        factor, known = to_numpy(fit.factors[source]).astype(np.float64), fit.labels[source]
        if source == mode:
            factor = np.ones((size, fit.rank))
        elif axis.labels is not None and known is not None:
            factor = factor[labelled.positions(f"mode {source} of the fit", axis.labels, known)]
        elif size != len(factor):
            raise ValueError(f"new has {size} elements in mode {source}, but the fit has {len(factor)}")
        factors.append(factor)
    free = list(sources).index(mode)
    fixed = [position for position in range(modes) if position != free]
    scale = to_numpy(fit.weights).astype(np.float64) * fit._fits.total[fit._index]
    factors[free] *= to_numpy(fit.factors[mode]).mean(0) * scale  # an average slice is the start
    options = {"restarts": 2, "seed": 0, "tol": 1e-12, **options, "loss": "poisson" if loss == "multinomial" else loss}
    result = factorize(new, fit.rank, init=(None, factors), fixed_modes=fixed, **options)

    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    weights = result.weights
    scores = result.factors[free] * (
        weights * (weights.new_tensor(inverse) if torch.is_tensor(weights) else inverse.astype(weights.dtype))
    )
    if is_labelled:
        frame = list(result.labelled_factors.values())[free]
        return type(frame)(scores, frame.index, frame.columns)
    return scores[0] if single else scores


def _with_mode(name: str, array: Any, mode: int) -> Any:
    array = real_array(name, array)
    return array.unsqueeze(mode) if isinstance(array, torch.Tensor) else np.expand_dims(array, mode)
