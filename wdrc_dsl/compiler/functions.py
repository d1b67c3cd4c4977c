"""Expressions of a problem as NumPy functions of flat arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.language.problem import Distance, Problem

#: The order that `numpy.linalg.norm` takes for each named metric.
_NORM_ORDERS = {"euclidean": 2, "manhattan": 1, "chebyshev": np.inf}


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


def compile_function(
    expressions: Sequence[sympy.Basic],
    inputs: Sequence[sympy.Symbol],
    constants: Mapping[sympy.Symbol, float],
) -> Function:
    """Return the expressions as a function of the inputs."""
    lower = Lowering.over(inputs, constants)
    return Function(lower.graph, [lower(expression) for expression in expressions])


def stage_lowering(problem: Problem, time: int) -> Lowering:
    """Start a graph whose inputs are a state's coordinates, the controls and the disturbances."""
    return Lowering.over(problem.coordinates + problem.u + problem.w, problem.constants(time))


def stage_function(problem: Problem, expressions: Sequence[sympy.Basic], time: int = 0) -> Function:
    """Return the expressions as a function of (points, controls, disturbances)."""
    lower = stage_lowering(problem, time)
    return Function(lower.graph, [lower(expression) for expression in expressions])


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
        return np.linalg.norm(first - second, _NORM_ORDERS[metric], axis=-1)
    function = compile_function([metric.expression], metric.first + metric.second, constants)
    return function(first, second)[..., 0]
