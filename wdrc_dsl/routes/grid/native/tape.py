"""Lay a stage's graph out as instructions for the kernels.

Each operation goes to the outermost loop that it can: once a state, once a choice of each control,
once a disturbance point, or last, once for each control and point.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.graph import Graph

_SIGNATURE = ctypes.CFUNCTYPE(*[ctypes.c_double] * 4)


@dataclass
class Callbacks:
    """Python functions that kernels can call. An exception cannot cross C, so it waits here."""

    errors: list[BaseException] = field(default_factory=list)
    _alive: list[Any] = field(default_factory=list)

    def address(self, function: Callable[..., Any], count: int) -> int:
        """Return the C address of a function of `count` floats."""

        def guarded(*values: float) -> float:
            try:
                return np.nan if self.errors else float(function(*values[:count]))
            except BaseException as error:
                self.errors.append(error)
                return np.nan

        self._alive.append(_SIGNATURE(guarded))
        return ctypes.cast(self._alive[-1], ctypes.c_void_p).value or 0


@dataclass(frozen=True)
class Tape:
    """Instructions in the format that `Workspace` describes; `operands` locates each node."""

    scalar_code: Ints
    segments: Ints
    point_code: Ints
    outcome_code: Ints
    scalars: Floats
    point_rows: int
    rows: int
    operands: dict[int, int]


def write_tape(
    graph: Graph,
    outputs: Sequence[int],
    states: Sequence[int],
    controls: Sequence[int],
    disturbances: Sequence[int],
    callbacks: Callbacks,
) -> Tape:
    """Return the tape of the outputs. The inputs come first in memory, in the order given."""
    varying = sum(1 << node for node in disturbances)
    scalar_nodes = [*states, *controls]
    segments: list[list[int]] = [[] for _ in range(len(controls) + 1)]
    point_nodes: list[int] = []
    outcome_nodes: list[int] = []
    for node in graph.needed(outputs):
        uses, code = graph.uses[node], graph.nodes[node].code
        if code == op.INPUT:
            continue
        if uses & varying:
            (outcome_nodes if uses & ~varying else point_nodes).append(node)
            continue
        scalar_nodes.append(node)
        if code != op.CONSTANT:
            level = max((j + 1 for j, u in enumerate(controls) if uses >> u & 1), default=0)
            segments[level].append(node)
    row_nodes = [*disturbances, *point_nodes, *outcome_nodes]
    operands = {node: ~index for index, node in enumerate(scalar_nodes)}
    operands |= {node: index for index, node in enumerate(row_nodes)}

    def instructions(nodes: Sequence[int]) -> Ints:
        lines = []
        for node in nodes:
            code, sources, function = graph.nodes[node]
            places = [operands[source] for source in sources]
            if code <= op.MIN:  # these commute, and their fast loops want a row first
                places.sort(reverse=True)
            address = callbacks.address(lru_cache(4096)(function), len(places)) if function else 0
            lines.append([code, operands[node], *(places * 3)[:3], address])
        return np.array(lines, dtype=np.int64).reshape(-1, 6)

    return Tape(
        scalar_code=instructions([node for segment in segments for node in segment]),
        segments=np.cumsum([0, *map(len, segments)]),
        point_code=instructions(point_nodes),
        outcome_code=instructions(outcome_nodes),
        scalars=np.array([graph.value(node) or 0.0 for node in scalar_nodes], dtype=float),
        point_rows=len(disturbances) + len(point_nodes),
        rows=len(row_nodes),
        operands=operands,
    )
