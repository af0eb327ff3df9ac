"""How kernels are compiled and cached.

A `kernel` is called from Python, a `c_function` by address from kernels, and a `helper` is linked into either.
Only a kernel may allocate, and so it counts references to arrays, with atomic operations. Hot loops go in helpers.
"""

import contextlib
import gc
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types
from numba.core import compiler, config, event
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from ..._base.terminal import is_watched
from .vectors import Vector, vector_type

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
SUMS = {"reassoc", "contract", "nsz"}
# Indexing by an unsigned integer spares numba's test for a negative index.
at: Any = np.uintp

_RETURN_TYPES = {
    None: types.none,
    bool: types.boolean,
    int: types.int64,
    float: types.float64,
    Vector: vector_type,
    tuple[Vector, Vector]: types.UniTuple(vector_type, 2),
}
_SECONDS_BETWEEN_NOTICES = 30


def _digest_of_sources() -> str:
    """numba notices a change only in a kernel's own file. This covers its helpers and constants too."""
    folder = Path(__file__).parent
    sources = [*sorted(folder.rglob("*.py")), *sorted(folder.with_name("portable").glob("*.py"))]
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


_DIGEST = _digest_of_sources()


class _Notice(event.Listener):
    """Tells a person who is waiting that the time goes on compiling. Loading from the cache sets off no event."""

    last_shown = -np.inf

    def on_start(self, _: Any) -> None:
        if is_watched() and time.monotonic() - self.last_shown > _SECONDS_BETWEEN_NOTICES:
            self.last_shown = time.monotonic()
            sys.stderr.write("ndtorch: compiling kernels, which are then cached; `ndtorch compile` does this ahead\n")
            sys.stderr.flush()

    def on_end(self, _: Any) -> None:
        pass


_NOTICE = _Notice()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Surrounds whatever may load or compile a kernel.

    numba makes objects fast enough to set off full garbage collections, each of which walks all of torch's objects.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        with event.install_listener("numba:run_pass", _NOTICE):
            yield
    finally:
        if collecting:
            gc.enable()


def _cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    function.__qualname__ = f"{function.__name__}_{_DIGEST}"  # numba names the cache's files after it
    try:
        return decorator(cache=True, error_model="numpy", **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return decorator(error_model="numpy", **options)(function)  # no folder is writable


def kernel(**options: Any) -> Callable[[Callable[..., None]], Any]:
    """A serial function `(first, last, ...)` over a range of tasks, for `threads.run`."""
    return partial(_cached, numba.njit, nogil=True, no_cfunc_wrapper=True, **options)


def is_cached(function: Any) -> bool | None:
    """Whether a kernel has been compiled before, for any types. None if there is nowhere to cache it."""
    folder = function.stats.cache_path
    return folder and any(Path(folder).glob(f"*.{function.py_func.__qualname__}-*.nbi"))


def c_function(signature: Any, function: Callable[..., None]) -> Any:
    with compiling():
        return _cached(partial(numba.cfunc, signature), function)


def helper(
    fastmath: set[str] | None = None, strided: bool = False, inline: bool = False
) -> Callable[[Function], Function]:
    """A function that only compiled code calls. It may not allocate, and its return annotation is binding.

    Unlike a function under `numba.njit`, it is not compiled again for constant arguments. If `strided`, one
    compilation serves arrays of any layout. One that takes a vector is always inlined.
    """

    def general(kind: Any) -> Any:
        return kind.copy(layout="A") if strided and isinstance(kind, types.Array) else types.unliteral(kind)

    def register(function: Function) -> Function:
        lowered: dict[Any, Any] = {}

        class Typing(AbstractTemplate):
            key = function

            def generic(self, arguments: Any, _: Any) -> Any:
                return _RETURN_TYPES[function.__annotations__["return"]](*map(general, arguments))

        infer_global(function, types.Function(Typing))

        @lower_builtin(function, types.VarArg(types.Any))
        def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if signature not in lowered:
                lowered[signature] = _lower(
                    context, function, signature, fastmath, inline or vector_type in signature.args
                )
            context.add_linking_libs([lowered[signature].library])
            return context.call_internal(builder, lowered[signature].fndesc, signature, arguments)

        return function

    return register


def _lower(context: Any, function: Callable[..., Any], signature: Any, fastmath: set[str] | None, inline: bool) -> Any:
    """To LLVM's IR and no further.

    numba would optimise a function, and make its machine code, once for itself and again for every level of callers.
    Only the kernel's code ever runs, so this library skips both steps.
    """
    flags = compiler.Flags()
    flags.error_model = "numpy"
    flags.fastmath = fastmath or False
    flags.boundscheck = bool(config.BOUNDSCHECK)
    flags.forceinline = inline
    flags.no_rewrites = True
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    own = context.subtarget(enable_nrt=False, fastmath=flags.fastmath)  # flags only add to the caller's settings
    library = own.codegen().create_library(function.__name__)
    library._optimize_functions = lambda module: setattr(module, "data_layout", library.codegen._data_layout)
    library._optimize_final_module = lambda: None
    library._finalize_final_module = partial(setattr, library, "_finalized", True)
    returned = signature.return_type
    return compiler.compile_internal(own.typing_context, own, library, function, signature.args, returned, flags, {})
