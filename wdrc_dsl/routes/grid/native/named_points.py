"""Put the points that a model names for its continuous controls on the tape of a stage."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, product
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.continuity import jumps_at_roots
from wdrc_dsl.compiler.feasibility import Level
from wdrc_dsl.compiler.functions import stage_lowering
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.compiler.roots import Root, nested_roots, switching_symbols
from wdrc_dsl.routes.grid.native.kernels.inputs import BY_FORMULA, ONE_OF_MANY, NamedPoints
from wdrc_dsl.routes.grid.native.tape import Tape
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram

#: A condition on the disturbance names a point for each sample with at least this probability.
_LEAST_WEIGHT = 1 / 501
#: With so many continuous controls there are too many combinations of pieces to search without
#: need. So points are named only if the stage is seen to jump, at one of these many random points.
_MANY_CONTROLS, _RANDOM_POINTS = 4, 256
#: The corners of the support name points up to this dimension.
_MOST_CORNER_DIMENSIONS = 4


@dataclass(frozen=True)
class ControlRoots:
    """The roots at each level of the search, as nodes of a stage's graph."""

    levels: list[list[Root]]

    @property
    def nodes(self) -> list[int]:
        """The nodes that the tape must compute."""
        roots = [root for level in self.levels for root in level]
        return [root.node for root in roots] + [root.magnitude for root in roots]

    def located(self, tape: Tape) -> NamedPoints:
        """Return where a tape with those nodes leaves them."""
        counts = np.array([len(roots) for roots in self.levels], dtype=np.int64)
        scalars, ranks, magnitudes = np.zeros((3, len(counts), counts.max(initial=0)), np.int64)
        for level, roots in enumerate(self.levels):
            for j, root in enumerate(roots):
                scalars[level, j] = ~tape.operands[root.node]
                if root.rank is None:
                    ranks[level, j] = ONE_OF_MANY if root.one_of_many else BY_FORMULA
                else:
                    ranks[level, j] = root.rank
                magnitudes[level, j] = ~tape.operands[root.magnitude]
        return NamedPoints(counts=counts, scalars=scalars, ranks=ranks, magnitudes=magnitudes)


def control_roots(
    program: StageProgram,
    lower: Lowering,
    levels: Sequence[Level],
    cost_to_go: CostToGo,
    only_if_jumping: bool = False,
) -> ControlRoots:
    """Return the values of each continuous control at which the stage may jump.

    With many controls, or `only_if_jumping`, there are none unless the stage is seen to jump.
    """
    problem, graph = program.problem, lower.graph
    outputs = [lower(part) for part in problem.stage_parts]
    if isinstance(cost_to_go, ExpressionCost):
        outputs.append(cost_to_go.discounted_node(lower))
    continuous = [lower(problem.u[j]) for j in program.order if not problem.u[j].is_integer]
    integers = len(problem.u) - len(continuous)
    disturbances = [lower(symbol) for symbol in problem.w]
    arguments = continuous, levels[integers:], disturbances, partial(_atoms, program)
    if only_if_jumping or len(continuous) >= _MANY_CONTROLS:
        roots, jumps = nested_roots(graph, outputs, *arguments, meetings=False), False
        if any(roots):
            inputs = _random_inputs(program, lower, levels)
            pairs = zip(continuous, roots, strict=True)
            jumps = any(jumps_at_roots(graph, outputs, inputs, *pair) for pair in pairs)
        if not jumps:
            return ControlRoots([[] for _ in problem.u])
    return ControlRoots([[] for _ in range(integers)] + nested_roots(graph, outputs, *arguments))


def names_points(program: StageProgram, cost_to_go: CostToGo, time: int) -> bool:
    """Return whether a stage is seen to jump at a point that it names for a continuous control."""
    problem = program.problem
    final = [cost_to_go.expression] if isinstance(cost_to_go, ExpressionCost) else []
    if not switching_symbols((*problem.stage_parts, *final)):
        return False
    lower = stage_lowering(problem, time)
    roots = control_roots(program, lower, program.levels(lower), cost_to_go, only_if_jumping=True)
    return any(roots.levels)


def roots_key(program: StageProgram) -> Hashable:
    """Return what the roots before a table of values depend on, besides the model's expressions."""
    problem = program.problem
    symbols = switching_symbols(problem.stage_parts)
    atoms = None if symbols.isdisjoint(problem.w) else _atoms(program).tobytes()
    box = None if symbols.isdisjoint(problem.u) else program.box.tobytes()
    return atoms, box


def _random_inputs(program: StageProgram, lower: Lowering, levels: Sequence[Level]) -> Floats:
    """Return a spread of states, controls and disturbances, with a row for each of the inputs."""
    problem, graph, generator = program.problem, lower.graph, np.random.default_rng(0)
    inputs = np.zeros((sum(node.code == op.INPUT for node in graph.nodes), _RANDOM_POINTS))

    def draw(symbol: sympy.Symbol, low: Floats, high: Floats) -> None:
        # An open side is taken to lie a little beyond the other side, or beyond zero.
        low = np.where(np.isfinite(low), low, np.fmin(high, 0) - 1)
        high = np.where(np.isfinite(high), high, np.maximum(low, 0) + 1)
        values = low + (high - low) * generator.random(_RANDOM_POINTS)
        inputs[lower(symbol)] = np.rint(values) if symbol.is_integer else values

    for symbol, low, high in zip(problem.x, *program.box, strict=True):
        draw(symbol, low, high)
    for chain in problem.chains:
        inputs[list(map(lower, chain.symbols))] = generator.choice(chain.values, _RANDOM_POINTS)
    if problem.varies_in_time and graph.value(lower(problem.time)) is None:
        inputs[lower(problem.time)] = generator.integers(problem.horizon or 1, size=_RANDOM_POINTS)
    inputs[list(map(lower, problem.w))] = generator.choice(program.noise.samples, _RANDOM_POINTS).T
    for j, level in zip(program.order, levels[:-1], strict=True):
        draw(problem.u[j], *graph.evaluate([level.lower, level.upper], list(inputs)))
    return inputs


def _atoms(program: StageProgram) -> Floats:
    """Return the distinct disturbances that keep their mass in a worst case, and have enough.

    An adversary who moves mass has none: it crosses a nearby jump at almost no cost. But it
    cannot cross one beyond the support, so the cost jumps where a stop's boundary meets a corner.
    """
    noise = program.noise
    if noise.transports and not noise.nominal:
        problem, support = program.problem, program.candidates.support
        is_stopping = problem.gate is not None and problem.gate.uses(problem.w)
        if is_stopping and len(problem.w) <= _MOST_CORNER_DIMENSIONS and np.isfinite(support).all():
            return product(list(support.T))
        return noise.samples[:0]
    atoms, inverse = np.unique(noise.samples, axis=0, return_inverse=True)
    weights = np.bincount(inverse.ravel(), noise.weights)
    return atoms[weights >= _LEAST_WEIGHT]
