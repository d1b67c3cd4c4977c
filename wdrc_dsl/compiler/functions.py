"""Expressions of a problem as NumPy functions of flat arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.indices import find_bad_index
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Distance, Problem, describe

#: The order that `numpy.linalg.norm` takes for each named metric.
NORM_ORDERS = {"euclidean": 2, "manhattan": 1, "chebyshev": np.inf}


class Function:
    """Nodes of a graph, called on arrays whose last axes together hold the graph's inputs.

    The leading axes broadcast, and the last axis of the result has one entry for each output.
    Trailing arrays that no output uses may be left out.
    """

    def __init__(self, graph: Graph, outputs: Sequence[int]) -> None:
        self._graph = graph
        self._outputs = outputs

    def __call__(self, *arrays: Floats) -> Floats:
        inputs = [array[..., column] for array in arrays for column in range(array.shape[-1])]
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        result = np.empty((*shape, len(self._outputs)))
        for column, values in enumerate(self._graph.evaluate(self._outputs, inputs)):
            result[..., column] = values
        return result


class CheckedFunction(Function):
    """A `Function` that raises where a look-up has no entry, instead of returning NaN.

    The error names the point by `symbols`, which are the graph's inputs, and by the time if given.
    """

    def __init__(
        self,
        graph: Graph,
        outputs: Sequence[int],
        symbols: Sequence[sympy.Symbol],
        time: int | None = None,
    ) -> None:
        super().__init__(graph, outputs)
        self._symbols, self._time = symbols, time

    def __call__(self, *arrays: Floats) -> Floats:
        result = super().__call__(*arrays)
        if np.isnan(result).any():
            undefined = np.isnan(result).any(axis=-1)
            shape = undefined.shape
            parts = [np.broadcast_to(a, (*shape, a.shape[-1]))[undefined] for a in arrays]
            self._raise_for_bad_index(np.hstack(parts))
        return result

    def _raise_for_bad_index(self, rows: Floats) -> None:
        bad = find_bad_index(self._graph, self._outputs, dict(enumerate(rows.T)))
        if bad is not None:
            point = rows[bad.point]
            known = [describe(self._symbols[: len(point)], point)] if len(point) else []
            if self._time is not None:
                known.append(f"t = {self._time}")
            raise ModelError(bad.message(", ".join(known)))


def compile_function(
    expressions: Sequence[sympy.Basic],
    inputs: Sequence[sympy.Symbol],
    constants: Mapping[sympy.Symbol, float],
) -> Function:
    """Return the expressions as a function of the inputs."""
    lower = Lowering.over(inputs, constants)
    return Function(lower.graph, [lower(expression) for expression in expressions])


def stage_lowering(problem: Problem, time: int) -> Lowering:
    """Start a graph whose inputs are coordinates, controls, disturbances and recourse, in order."""
    return _lowering(problem, problem.coordinates, problem.constants(time))


def timed_lowering(problem: Problem) -> Lowering:
    """Start a graph like that of `stage_lowering`, with the time as an input after the state."""
    return _lowering(problem, (*problem.coordinates, problem.time), problem.parameter_values)


def _lowering(
    problem: Problem, known: Sequence[sympy.Symbol], constants: Mapping[sympy.Symbol, float]
) -> Lowering:
    lower = Lowering.over((*known, *problem.u, *problem.w, *problem.r), constants)
    lower.chosen = sum(1 << lower(control) for control in problem.u if not control.is_integer)
    lower.uncertain = sum(1 << lower(disturbance) for disturbance in problem.w)
    return lower


def stage_function(problem: Problem, expressions: Sequence[sympy.Basic], time: int = 0) -> Function:
    """Return the expressions as a function of (points, controls, disturbances, recourse)."""
    lower = stage_lowering(problem, time)
    return Function(lower.graph, [lower(expression) for expression in expressions])


def checked_stage_function(
    problem: Problem, expressions: Sequence[sympy.Basic], time: int
) -> CheckedFunction:
    """Return `stage_function` for points that really occur, where a bad index is a mistake."""
    lower = stage_lowering(problem, time)
    outputs = [lower(expression) for expression in expressions]
    symbols = problem.coordinates + problem.u + problem.w + problem.r
    return CheckedFunction(lower.graph, outputs, symbols, None if problem.horizon is None else time)


def distances(
    first: Floats,
    second: Floats,
    metric: str | Distance,
    constants: Mapping[sympy.Symbol, float],
) -> Floats:
    """Return the ground distance between points on the last axis; the other axes broadcast.

    `metric` is the name of a norm, or an expression whose parameters take the `constants`.
    """
    if isinstance(metric, str):
        return np.linalg.norm(first - second, NORM_ORDERS[metric], axis=-1)
    symbols = metric.first + metric.second
    lower = Lowering.over(symbols, constants)
    function = CheckedFunction(lower.graph, [lower(metric.expression)], symbols)
    return function(first, second)[..., 0]
