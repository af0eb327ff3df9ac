"""Step control, as Python sees it. It exists once, in core/control/, which has the rules and the reasons.

Its state is a table on the host, with a row per restart, and a column for each field that core/control/ declares.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _core
from .._backends.interface import Policy
from .._base.types import Array

COLUMNS = {name: column for column, name in enumerate(_core.CONTROL_FIELDS)}


def field(table: Tensor, name: str) -> Array:
    """A view of one column."""
    return table.numpy()[:, COLUMNS[name]]


class Verdicts(NamedTuple):
    is_accepted: Array
    change: Array  # of the objective; zero where the candidate was rejected


class StepControl:
    """The calls of core/control/control.hpp, for every row of a table. They change it in place."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self._compiled = policy, _core.StepControl(policy)

    def start(self, objectives: Array) -> Tensor:
        table = np.empty((len(objectives), len(COLUMNS)))
        self._compiled.start(table, _doubles(objectives))
        return torch.from_numpy(table)

    def plan(self, table: Tensor) -> None:
        self._compiled.plan(table.numpy())

    def judge(self, table: Tensor, evaluations: Array) -> Verdicts:
        verdicts = Verdicts(np.empty(len(table), bool), np.empty(len(table)))
        self._compiled.judge(table.numpy(), _doubles(evaluations), *verdicts)
        return verdicts

    def rebalance(self, table: Tensor, peaks: Array) -> Array:
        """From each free column's greatest magnitude: its scale, or zero if its component is to be reinitialized."""
        scales = _doubles(peaks).copy()
        self._compiled.rebalance(table.numpy(), scales)
        return scales

    def correct(self, table: Tensor, exact_objectives: Array) -> None:
        self._compiled.correct(table.numpy(), _doubles(exact_objectives))

    def give_up_exchanges(self, table: Tensor, is_chosen: Array) -> None:
        self._compiled.give_up_exchanges(table.numpy(), is_chosen)

    def begin_trial(self, table: Tensor, objectives: Array, most_iterations: Array) -> None:
        self._compiled.begin_trial(table.numpy(), _doubles(objectives), most_iterations.astype(np.int64))

    def end_trial(self, table: Tensor, reserves: Tensor, objectives: Array) -> Array:
        """From the exact objectives of each trial and its reserve: whether it has won."""
        return _answers(lambda rows, out: self._compiled.end_trial(rows, reserves.numpy(), objectives, out), table)

    def wants_exchange(self, table: Tensor) -> Array:
        return _answers(self._compiled.wants_exchange, table)

    def has_drifted(self, table: Tensor) -> Array:
        return _answers(self._compiled.has_drifted, table)

    def has_ended(self, table: Tensor) -> Array:
        return _answers(self._compiled.has_ended, table)


def _answers(ask: Callable[[Array, Array], None], table: Tensor) -> Array:
    answers = np.empty(table.shape[0], bool)
    ask(table.numpy(), answers)
    return answers


def _doubles(array: Array) -> Array:
    return np.ascontiguousarray(array, np.float64)
