"""The beta-divergence and its derivatives, cell by cell. The compiled backends follow these formulas."""

import torch
from torch import Tensor

# Derivatives are taken at a model no lower than this share of the datum, or than this value at a zero.
# The data have been scaled to a mean near one, so neither floor depends on their units.
SHARE_FLOOR, ZERO_FLOOR = 1e-8, 1e-10


def divergence(beta: float, data: Tensor, model: Tensor) -> Tensor:
    """d_beta(x, m), through D(c) = (x^c - m^c) / c, which expm1 keeps accurate as c nears 0.

    d = (x D(beta - 1) - m^(beta - 1) (x - m)) / beta = (D(beta) - m^(beta - 1) (x - m)) / (beta - 1).
    The first form serves above beta = 1/2, and the second below.
    """
    gap = data - model
    if beta == 2:
        return 0.5 * gap * gap
    log_ratio = torch.where(gap.abs() < 0.5 * model, (gap / model).log1p(), data.log() - model.log())
    power = beta - 1 if beta > 0.5 else beta
    difference = log_ratio
    if power != 0:
        larger = torch.maximum(data, model) if power > 0 else torch.minimum(data, model)
        difference = larger**power * -(-(power * log_ratio).abs()).expm1() * log_ratio.sign() / abs(power)
    linear = model ** (beta - 1) * gap
    value = (data * difference - linear) / beta if beta > 0.5 else (difference - linear) / (beta - 1)
    at_zero_model = data**beta / (beta * (beta - 1)) if beta > 1 else torch.full_like(data, torch.inf)
    value = torch.where(model == 0, at_zero_model, value.clamp_min(0))
    return torch.where(data == 0, model**beta / beta, value) if beta > 0 else value


def terms(beta: float, data: Tensor, model: Tensor, majorant: bool) -> tuple[Tensor, Tensor]:
    """Slope and curvature in the model, or the numerator and denominator of a multiplicative update.

    The curvature is the second derivative where the loss is convex, for beta from 1 to 2. Elsewhere it is
    raised to the Fisher information m^(beta - 2).
    """
    if beta == 2:
        return (data.expand_as(model), model) if majorant else (model - data, torch.ones_like(model))
    model = torch.maximum(model, torch.where(data > 0, SHARE_FLOOR * data, ZERO_FLOOR))
    fisher = model ** (beta - 2)
    if majorant:
        return fisher * data, fisher * model
    bend = (beta - 1) + (2 - beta) * (data / model)
    return fisher * (model - data), fisher * (bend if 1 <= beta <= 2 else bend.clamp_min(1))
