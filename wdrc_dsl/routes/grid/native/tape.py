"""Lay a graph out as a tape of instructions for the kernels.

Each operation goes to the outermost loop that it can. It runs once for a state, once for a choice
of a control, once for a disturbance point, or else once for each pair of controls and point.
``print(tape)`` lists the instructions.
"""

from __future__ import annotations

import contextlib
import ctypes
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.routes.grid.native.kernels.instructions import (
    ADDRESS,
    CALLBACK,
    FIRST,
    INSTRUCTION_LENGTH,
    OPERAND_COUNT,
    OPERATION,
    SECOND,
    TARGET,
    THIRD,
    listing,
)
from wdrc_dsl.routes.grid.threads import raise_first

#: These operations commute, and their vectorised loops need a row as the first operand.
_ROW_FIRST = (op.ADD, op.MUL, op.MAX, op.MIN)
_REMEMBERED_CALLS = 4096  # A callback is slow, so it keeps this many of its results.


@dataclass
class Callbacks:
    """Python functions that kernels can call. An exception cannot cross C, so it waits here."""

    errors: list[BaseException] = field(default_factory=list)
    _alive: list[Any] = field(default_factory=list)

    def address(self, function: Callable[..., Any], count: int) -> int:
        """Return the C address of a function of `count` floats. It is valid while `self` lives."""

        def guarded(*values: float) -> float:
            try:
                return np.nan if self.errors else float(function(*values[:count]))
            except BaseException as error:
                self.errors.append(error)
                return np.nan

        callback = CALLBACK(guarded)
        self._alive.append(callback)
        address = ctypes.cast(callback, ctypes.c_void_p).value
        assert address is not None
        return address

    @contextlib.contextmanager
    def raising_errors(self) -> Iterator[None]:
        """Run kernels, and then raise the first error that is waiting.

        Ctrl-C would be raised on entry to a callback, before its `try`, and ctypes would discard
        it. So while there are callbacks, it is made to wait here too.
        """
        handler = None
        if self._alive and threading.current_thread() is threading.main_thread():
            handler = signal.getsignal(signal.SIGINT)
        if callable(handler):
            signal.signal(signal.SIGINT, partial(self._keep_error, handler))
        try:
            yield
        finally:
            if callable(handler):
                signal.signal(signal.SIGINT, handler)
        raise_first(self.errors)

    def _keep_error(self, function: Callable[..., Any], *arguments: Any) -> None:
        try:
            function(*arguments)
        except BaseException as error:
            self.errors.append(error)


@dataclass(frozen=True)
class Tape:
    """Instructions in the format of `kernels.instructions`, and the memory that they need."""

    scalar_code: Ints  # This does not depend on the disturbance.
    segments: Ints  # Segment j of `scalar_code` runs once j controls are chosen.
    point_code: Ints  # This depends on the disturbance alone.
    outcome_code: Ints  # This depends on the disturbance, and on the state or a control.
    scalars: Floats  # The constants and tables are in their places, and the rest is zero.
    scalar_inputs: int  # The number of states and controls.
    point_rows: int  # How many rows hold the disturbance and the results of `point_code`.
    rows: int
    operands: dict[int, int]  # The location of each node of the graph.

    def __str__(self) -> str:
        return listing(
            self.scalar_code,
            self.segments,
            self.point_code,
            self.outcome_code,
            self.scalars,
            self.scalar_inputs,
        )


def write_tape(
    graph: Graph,
    outputs: Sequence[int],
    states: Sequence[int],
    controls: Sequence[int],
    disturbances: Sequence[int],
    callbacks: Callbacks,
) -> Tape:
    """Return the tape of the outputs. The inputs come first in memory, in the order given."""
    uncertain = sum(1 << node for node in disturbances)  # This is a bit mask, like `graph.uses`.
    scalar_nodes = [*states, *controls]
    segments: list[list[int]] = [[] for _ in range(len(controls) + 1)]
    point_nodes: list[int] = []
    outcome_nodes: list[int] = []
    for node in graph.needed(outputs):
        uses, code = graph.uses[node], graph.nodes[node].code
        if code == op.INPUT:
            continue
        if not uses & uncertain:
            scalar_nodes.append(node)
            if code != op.CONSTANT:
                chosen = max((j + 1 for j, u in enumerate(controls) if uses & (1 << u)), default=0)
                segments[chosen].append(node)
        elif uses & ~uncertain:
            outcome_nodes.append(node)
        else:
            point_nodes.append(node)
    row_nodes = [*disturbances, *point_nodes, *outcome_nodes]
    # The tables lie between the inputs and the other scalars.
    input_count = len(states) + len(controls)
    look_ups, tables = _lay_out_tables(graph, [*scalar_nodes, *row_nodes], input_count)
    locations = {node: ~index for index, node in enumerate(scalar_nodes[:input_count])}
    for index, node in enumerate(scalar_nodes[input_count:], start=input_count + len(tables)):
        locations[node] = ~index
    locations |= {node: index for index, node in enumerate(row_nodes)}

    def instruction(node: int) -> list[int]:
        code, sources, function = graph.nodes[node]
        address = 0
        if code == op.LOOKUP:
            address, sources = look_ups[node]
        operands = [locations[source] for source in sources]
        if code in _ROW_FIRST:
            operands.sort(reverse=True)
        line = [0] * INSTRUCTION_LENGTH
        line[OPERATION], line[TARGET], line[OPERAND_COUNT] = code, locations[node], len(operands)
        for place, column in enumerate((FIRST, SECOND, THIRD)):
            line[column] = operands[place % len(operands)]
        if code == op.CALL:
            address = callbacks.address(lru_cache(_REMEMBERED_CALLS)(function), len(operands))
        line[ADDRESS] = address
        return line

    def instructions(nodes: Sequence[int]) -> Ints:
        lines = [instruction(node) for node in nodes]
        return np.array(lines, dtype=np.int64).reshape(-1, INSTRUCTION_LENGTH)

    constants = [graph.value(node) or 0.0 for node in scalar_nodes[input_count:]]
    scalars = np.concatenate([np.zeros(input_count), tables, constants])
    return Tape(
        scalar_code=instructions([node for segment in segments for node in segment]),
        segments=np.cumsum([0, *map(len, segments)]),
        point_code=instructions(point_nodes),
        outcome_code=instructions(outcome_nodes),
        scalars=scalars,
        scalar_inputs=input_count,
        point_rows=len(disturbances) + len(point_nodes),
        rows=len(row_nodes),
        operands=locations,
    )


def _lay_out_tables(
    graph: Graph, nodes: Sequence[int], start: int
) -> tuple[dict[int, tuple[int, tuple[int, ...]]], Floats]:
    """Return each look-up's address and indices, and the tables end to end from the scalar `start`.

    Where one index of a matrix is a constant, only that row or column is stored.
    """
    look_ups, addresses = {}, {}
    stored = [np.zeros(0)]
    for node in nodes:
        code, indices, table = graph.nodes[node]
        if code != op.LOOKUP:
            continue
        values, part = table.values, None
        for axis, index in enumerate(indices):
            fixed = graph.value(index)
            if values.ndim == 2 and fixed is not None and table.has_entry(fixed, axis):
                part = axis, round(fixed)
                values, indices = values.take(round(fixed), axis), (indices[1 - axis],)
        if (table, part) not in addresses:
            addresses[table, part] = start
            shape = values.reshape(len(values), -1).shape
            stored.append(np.concatenate([shape, values.ravel()]))
            start += len(stored[-1])
        look_ups[node] = addresses[table, part], indices
    return look_ups, np.concatenate(stored)
