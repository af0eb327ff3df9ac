"""One fit on several processes, through `torch.distributed`."""

from typing import Any, Unpack

from ._api.factorization import Factorization
from ._api.fitting import run_request
from ._engine.splits import processes_of
from ._inputs.arguments import Arguments, Orders, SeededFitOptions
from ._inputs.request import read_request

__all__ = ["factorize"]


def factorize(
    tensor: Any,
    rank: int,
    orders: Orders = None,
    *,
    split: int | str = "restarts",
    group: Any = None,
    **options: Unpack[SeededFitOptions],
) -> Factorization:
    """`ndtorch.factorize`, called by every process of a group. Each gets the whole result.

    Parameters
    ----------
    tensor
        With `split="restarts"`, the whole tensor. Otherwise this process's slices along the mode `split`: the
        shards follow one another in the sequence of the processes, and may differ in size. `mask` and
        `cell_weights` belong to the shard; `orders`, `init` and `known` to the whole tensor.
    split : "restarts", or a mode's index or name
    group : ProcessGroup, optional
        By default all processes. Under `torchrun` that group is created if need be; with neither, this is a fit
        on one process.
    rank, orders, **options
        As in `ndtorch.factorize`, and the same on every process.
    """
    processes = processes_of(split, group)
    with processes.failing_together():
        request = read_request(tensor, rank, orders, Arguments().updated(options), processes.whole)
        return run_request(request, Factorization, processes)
