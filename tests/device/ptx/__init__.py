"""A small interpreter for the PTX that Triton emits for sm_80, with a bounds checker and a race detector.

A warp is a generator over NumPy vectors of 32 lanes. Lanes that diverge run in groups, and meet again at the next
warp-wide instruction. Blocks run one after another. An instruction that is not known is an error, never skipped.

Two accesses race if one writes, and they come from different blocks of a launch, or from different threads of a
block with no barrier between them. That does not depend on the schedule; the schedules test the results as well.

Not modelled: what ptxas does to the PTX, caches, and the last bits of the approximate instructions and of tensor cores.
"""

from .kernel import SCHEDULES, Kernel
from .memory import Buffer, Fault, Pointer

__all__ = ["SCHEDULES", "Buffer", "Fault", "Kernel", "Pointer"]
