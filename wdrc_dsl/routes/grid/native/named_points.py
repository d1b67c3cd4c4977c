"""Put the points that a model names for its continuous controls on the tape of a stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdrc_dsl.arrays import Floats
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
    program: StageProgram, lower: Lowering, levels: Sequence[Level], outputs: Sequence[int]
) -> ControlRoots:
    """Return the values of each continuous control at which the outputs may jump."""
    problem = program.problem
    continuous = [lower(problem.u[j]) for j in program.order if not problem.u[j].is_integer]
    integers = len(problem.u) - len(continuous)
    disturbances = [lower(symbol) for symbol in problem.w]
    roots = nested_roots(
        lower.graph, outputs, continuous, levels[integers:], disturbances, lambda: _atoms(program)
    )
    return ControlRoots([[] for _ in range(integers)] + roots)


def names_points(program: StageProgram, cost_to_go: CostToGo, time: int) -> bool:
    """Return whether a stage names any point for a continuous control."""
    lower = stage_lowering(program.problem, time)
    levels = program.levels(lower)
    outputs = [lower(part) for part in program.problem.stage_parts]
    if isinstance(cost_to_go, ExpressionCost):
        outputs.append(cost_to_go.discounted_node(lower))
    return any(control_roots(program, lower, levels, outputs).levels)


def root_samples(program: StageProgram) -> Floats:
    """Return the samples on which the roots of the stage term and the dynamics may depend."""
    problem = program.problem
    if any(not switching_symbols(part).isdisjoint(problem.w) for part in problem.stage_parts):
        return _atoms(program)
    return np.zeros(0)


def _atoms(program: StageProgram) -> Floats:
    """Return the distinct disturbances that keep their mass in a worst case, and have enough.

    An adversary who moves mass has none: it crosses a nearby jump at almost no cost.
    """
    noise = program.noise
    if noise.transports and not noise.nominal:
        return noise.samples[:0]
    atoms, inverse = np.unique(noise.samples, axis=0, return_inverse=True)
    weights = np.bincount(inverse.ravel(), noise.weights)
    return atoms[weights >= _LEAST_WEIGHT]
