"""Compile the kernels for the target named on the command line, as the backend's own launches would. No GPU is used."""

import sys

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from ndtorch import Poset
from ndtorch._backends import Quadratic
from ndtorch._backends.gpu import backend
from ndtorch._orders.plan import plan_of

TARGETS = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}
target = GPUTarget(*TARGETS[sys.argv[1]])
compiler = make_backend(target)


def compile_instead(kernel, programs, *arguments, **constants):
    bind = create_function_from_signature(kernel.signature, kernel.params, compiler)
    options, *source = kernel._pack_args(compiler, constants, *bind(*arguments, **constants))
    compiled = triton.compile(ASTSource(kernel, *source), target, options.__dict__)
    assert compiled.asm["cubin" if target.backend == "cuda" else "hsaco"]
    print(kernel.fn.__name__, arguments[0].dtype)


backend.launch = compile_instead
gpu = backend.TritonBackend(fall_back=False)
for dtype in (torch.float32, torch.float64):
    short, long, factor = (torch.ones(shape, dtype=dtype) for shape in ((3, 7), (1, 5000), (2, 3, 6)))
    gpu.chains(short, None)
    gpu.chains(long, long)
    stage = plan_of(Poset.chain(2) * Poset.chain(3), 6).cover(short.device).stages[0]
    gpu.dykstra_stage(stage, short, short, short[:, :6])
    for order, per_row in ((None, True), ("decreasing", False)):
        gpu.sweep(plan_of(order, 6), factor, factor, Quadratic(factor, factor, per_row), 1, factor)
    for beta, weights in ((2.0, None), (1.0, None), (0.0, short[0]), (2.5, short[0])):
        gpu.divergence(beta, short[0], weights, short)
        gpu.cell_terms(beta, short[0], weights, short, beta == 0)
