"""Compile the kernels for the target named on the command line, as the backend's own launches would. No GPU is used."""

import sys

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from ndtorch._backends import host_backend
from ndtorch._backends.gpu import backend, launches

from .kernel_cases import CASES

TARGETS = {"sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}
target = GPUTarget(*TARGETS[sys.argv[1]])
compiler = make_backend(target)


def compile_instead(kernel, programs, *arguments, **constants):
    bind = create_function_from_signature(kernel.signature, kernel.params, compiler)
    constants = launches.OPTIONS | constants
    options, *source = kernel._pack_args(compiler, constants, *bind(*arguments, **constants))
    compiled = triton.compile(ASTSource(kernel, *source), target, options.__dict__)
    assert compiled.asm["cubin" if target.backend == "cuda" else "hsaco"]
    print(kernel.fn.__name__)


launches.launch = compile_instead
gpu = backend.TritonBackend(host_backend, fall_back=False)
gpu.checks_kernels = False
for case in CASES.values():
    case(gpu)
