"""A whole, checked request for a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .arguments import Arguments
from .data import Data, Layout, read_data
from .model import Model, read_model
from .options import Options, read_options


@dataclass(frozen=True)
class Request:
    data: Data
    model: Model
    options: Options


def read_tensor_argument(tensor: Any, arguments: Arguments) -> Data:
    return read_data(tensor, arguments.mask, arguments.cell_weights, arguments.absent, arguments.memory_limit)


def read_request(
    tensor: Any, rank: Any, orders: Any, arguments: Arguments, whole: Callable[[Data], Layout] | None = None
) -> Request:
    """If the tensor is a shard, `whole` finds the layout that the orders and the start refer to."""
    data = read_tensor_argument(tensor, arguments)
    model = read_model(whole(data) if whole else data.layout, rank, orders, arguments)
    return Request(data, model, read_options(data, model, arguments))
