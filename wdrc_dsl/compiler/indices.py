"""Find an index that has no entry in its table, and explain it in the user's names.

Such a look-up has the value NaN, so that a branch which is not taken does no harm. To tell whether
it is a mistake, one pass from the outputs backwards marks the points at which each node is needed:
a SELECT needs only the branch that it takes, and an AND needs one condition only where the other
one holds. A look-up is a mistake where it is needed.

Some inputs may be unknown, as the states are before a solve. A branch that they decide is then not
marked, so every mistake that is reported is certain.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.errors import ModelError, raise_together
from wdrc_dsl.language.lookup import has_look_ups
from wdrc_dsl.language.problem import Problem


class BadIndex(NamedTuple):
    """The `value` of an index that has no entry on one axis of a table, at the numbered point."""

    table: op.TableValues
    axis: int
    value: float
    point: int

    @property
    def is_fractional(self) -> bool:
        return abs(self.value - np.rint(self.value)) > op.INDEX_TOLERANCE

    @property
    def extent(self) -> str:
        """The table's name and the length of the axis, as a clause."""
        shape = self.table.values.shape
        unit = "entries" if len(shape) == 1 else ("rows", "columns")[self.axis]
        return f"{self.table.label} has {shape[self.axis]} {unit}"

    def message(self, where: str) -> str:
        """Return the explanation, given the point as text."""
        last = self.table.values.shape[self.axis] - 1
        if self.is_fractional:
            remedy = "An index must be a whole number: use integer variables, or sympy.floor."
        else:
            remedy = (
                f"An index runs from 0 to {last}: extend the table, or keep the index within it, "
                "for example with sympy.Min, sympy.Max or %."
            )
        place = f" at {where}" if where else ""
        return f"{self.extent}, but its index is {self.value:.10g}{place}. {remedy}"


def find_bad_index(
    graph: Graph, outputs: Sequence[int], known: Mapping[int, Any]
) -> BadIndex | None:
    """Return a look-up without an entry that the outputs certainly need, if there is one.

    `known` has the values of some input nodes: numbers, or arrays with an entry for each point.
    """
    nodes = graph.needed(outputs)
    if not any(graph.nodes[node].code == op.LOOKUP for node in nodes):
        return None
    unknown = ~sum(1 << node for node in known)  # This is a bit mask, like `graph.uses`.
    computable = [node for node in nodes if not graph.uses[node] & unknown]
    values = dict(zip(computable, graph.evaluate(computable, known), strict=True))
    needed: dict[int, Any] = dict.fromkeys(outputs, True)
    for node in reversed(nodes):
        code, operands, table = graph.nodes[node]
        for operand, is_used in _uses_of_operands(code, operands, values):
            needed[operand] = needed.get(operand, False) | (needed[node] & is_used)
        if code != op.LOOKUP:
            continue
        for axis, operand in enumerate(operands):
            index: Floats = np.atleast_1d(values.get(operand, np.nan))
            is_bad = needed[node] & ~np.isnan(index) & ~table.has_entry(index, axis)
            if is_bad.any():
                point = int(is_bad.argmax())
                return BadIndex(table, axis, np.broadcast_to(index, is_bad.shape)[point], point)
    return None


def _uses_of_operands(
    code: int, operands: Sequence[int], values: Mapping[int, Floats]
) -> Iterator[tuple[int, Bools | bool]]:
    """Yield each operand of a node, with the points at which the node certainly uses it."""
    if code == op.SELECT:
        test, if_true, if_false = operands
        holds = values.get(test, np.nan)
        yield from ((test, True), (if_true, holds == 1), (if_false, holds == 0))
    elif code == op.AND:
        left, right = operands
        yield left, values.get(right, 0) != 0
        yield right, values.get(left, 0) != 0
    else:
        yield from ((operand, True) for operand in operands)


def require_entries_in_time(problem: Problem, times: range | None, final: object) -> None:
    """Refuse, before a solve, a look-up that fails at some time whatever the state is.

    The stages are at `times`, or go on for ever. They are followed by `final`, which is checked
    too if it is an expression.
    """
    mistakes = []
    found = _bad_index_in_time(problem, problem.stage_parts, times or range(1))
    if found is not None:
        bad, time = found
        length = bad.table.values.shape[bad.axis]
        if problem.horizon is not None and bad.value == time == length:
            mistakes.append(
                f"{bad.extent}, and the horizon {problem.horizon} stages. Give one for each "
                f"stage, or repeat them with the index model.time % {length}."
            )
        else:
            mistakes.append(bad.message(f"t = {time}" if problem.varies_in_time else ""))
    if times is not None and isinstance(final, sympy.Expr):
        found = _bad_index_in_time(problem, [final], range(times.stop, times.stop + 1))
        if found is not None:
            bad, time = found
            mistakes.append(bad.message(f"t = {time}, in the terminal or given value"))
    raise_together(problem.name, mistakes)


def bad_index_error(
    graph: Graph, outputs: Sequence[int], known: Mapping[int, Any], where: str
) -> ModelError | None:
    """Return the error for a look-up that fails at one point, which `where` describes."""
    bad = find_bad_index(graph, outputs, known)
    return None if bad is None else ModelError(bad.message(where))


def _bad_index_in_time(
    problem: Problem, expressions: Sequence[sympy.Basic], times: range
) -> tuple[BadIndex, int] | None:
    """Return a bad index that the time and the parameters decide, and that time."""
    if not has_look_ups(expressions):
        return None
    inputs = (problem.time, *problem.coordinates, *problem.u, *problem.w, *problem.r)
    lower = Lowering.over(inputs, problem.parameter_values)
    known = {lower(problem.time): np.array(times, dtype=float)}
    bad = find_bad_index(lower.graph, [lower(part) for part in expressions], known)
    return None if bad is None else (bad, times[bad.point])
