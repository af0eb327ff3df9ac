"""Triton's launches on the stand-in. Its interpreter would take hours over a fit, so the compiled core does the work.

Each function here takes a kernel's own arguments, and fills its results. The kernels themselves are tested in Triton's
interpreter and in `ptx`.
"""

import inspect
import os

import torch

from ndtorch._backends import Block, Csr, Extrapolation, Move, Quadratic, Second, host_backend
from ndtorch._losses import Formula
from ndtorch._orders.cone import Cone
from ndtorch._orders.constraints import plan_of

from .devices import on_host, shim, uncounted

PLANS = {}  # of Dykstra's method, by the address of their tables
LOSS, MTTKRP = 0, 1
SECONDS = {2: Second.HESSIAN, 3: Second.MAJORANT, 4: Second.DIAGONAL}


class Compiled:
    """As much of a loss as the compiled core needs."""

    def __init__(self, numbers, FORMULA, BETA, **_):
        self.formula = Formula(FORMULA, BETA if FORMULA == "beta" else float(numbers[0]))


def backend_for(factor):
    return host_backend().in_float32() if factor.dtype == torch.float32 else host_backend()


def write(out, result):
    """All of it goes in the first part."""
    out.zero_()
    if torch.is_tensor(result):
        out[0, :, 0, 0] = result
    else:
        out[0] = torch.cat(result, 1)


def dense_kernel(own, outer, inner, values, weights, numbers, out, OUTPUT, WEIGHTED, **loss):
    block = Block(values.to(own.dtype), weights.to(own.dtype) if WEIGHTED else None, float(numbers[1]))
    given, backend = (Compiled(numbers, **loss), block, [own, outer, inner]), backend_for(own)
    write(out, backend.dense_loss(*given) if OUTPUT == LOSS else backend.dense_terms(*given, SECONDS[OUTPUT]))


def sparse_kernel(own, table, starts, others, values, weights, numbers, out, OUTPUT, WEIGHTED, ZEROS, **loss):
    rest = [table.permute(1, 2, 0).contiguous()] * len(others)  # the whole table stands for each of the other modes
    shifted = others + len(table) * torch.arange(len(others), dtype=others.dtype, device="cpu")[:, None]
    cells = Csr(starts, shifted, values.to(own.dtype), weights.to(own.dtype) if WEIGHTED else None, ZEROS)
    given, backend = (Compiled(numbers, **loss), cells, own, rest), backend_for(own)
    if OUTPUT == MTTKRP:
        write(out, [backend.sparse_mttkrp(*given[1:])])
    else:
        write(out, backend.sparse_loss(*given) if OUTPUT == LOSS else backend.sparse_terms(*given, SECONDS[OUTPUT]))


def sweep_kernel(factor, gradient, curvature, previous, lower, steps, momenta, solved, out, changes, sweeps, **parts):
    order = {0: None, 1: "increasing", -1: "decreasing"}[parts["SIGN"]]
    cone, onward = Cone(plan_of(order, factor.shape[-1]), not parts["CLIP"]), Extrapolation(previous, momenta.double())
    before, after = (onward if parts[name] else None for name in ("BEFORE", "AFTER"))
    move = Move(sweeps, steps.double(), before, after, lower if parts["LOWER"] else None)
    update = host_backend().update(cone, factor, Quadratic(gradient, curvature, parts["PER_ROW"]), move)
    solved[...], out[...] = update.solved, update.factor
    changes.zero_()[:, 0] = update.change


def pava_kernel(rows, weights, out, FINISH, WEIGHTED, **_):
    if FINISH:
        out[...] = host_backend().chains(rows, weights if WEIGHTED else None)


def dykstra_kernel(states, errors, stages, rounds, **_):
    """Rows 0, 2 and 3 of a fibre's state are its iterate, weights and result. Many rounds give the exact one."""
    given = PLANS[stages.data_ptr()], states[:, 0].clone(), states[:, 2].abs()
    fitted, share = (
        host_backend().dykstra(*given, rounds) if rounds < 100 else (host_backend().project(*given, False), 0)
    )
    errors[...] = share * states[:, 0].abs().amax(-1)
    states[:, 0] = states[:, 3] = fitted


def launcher(kernel, emulation):
    signature = inspect.signature(kernel.fn)

    def run(*arguments, grid, **options):
        named = signature.bind(*arguments, **{name: options[name] for name in options if name.isupper()}).arguments
        tensors = [each for each in named.values() if torch.is_tensor(each)]
        devices = {each.device for each in tensors}
        assert devices == {torch.device("cuda", torch.cuda.current_device())}, f"it got pointers on {devices}"
        assert 0 < grid[0] < 2**31 and all(each[0].is_contiguous() for each in tensors if each.numel())
        distinct = {each.data_ptr(): each for each in tensors}.values()
        wide = [each for each in distinct if each.dtype == torch.float64]
        shim.record_launch(*(sum(each.nbytes for each in group) for group in (distinct, wide)))
        with uncounted(), torch.device("cpu"):
            emulation(**{name: on_host(each) for name, each in named.items()})

    return run


def install():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it on import
    from ndtorch._backends.gpu import launches

    def noting_the_plan(plan, device, tables_of=launches._tables):
        tables = tables_of(plan, device)
        PLANS[tables.stages.data_ptr()] = plan
        return tables

    launches._tables = noting_the_plan
    for name, kernel in vars(launches).items():
        if name.endswith("_kernel"):
            kernel.run = launcher(kernel, globals()[name])
