"""Put the points that a model names for its continuous controls on the tape of a stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.feasibility import Level
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.compiler.roots import JUMPING_FUNCTIONS, Root, nested_roots
from wdrc_dsl.routes.grid.native.kernels.inputs import BY_FORMULA, NamedPoints
from wdrc_dsl.routes.grid.native.tape import Tape
from wdrc_dsl.routes.stage.program import StageProgram

#: A condition on the disturbance names points for at most this many samples, the heaviest.
_MOST_SAMPLES = 256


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
                ranks[level, j] = BY_FORMULA if root.rank is None else root.rank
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


def root_samples(program: StageProgram) -> Floats:
    """Return the samples on which the roots of the stage term and the dynamics may depend."""
    problem = program.problem
    if any(sympy.sympify(part).has(*JUMPING_FUNCTIONS) for part in problem.stage_parts):
        return _atoms(program)
    return np.zeros(0)


def _atoms(program: StageProgram) -> Floats:
    """Return the distinct disturbances that keep their mass in a worst case, heaviest first.

    An adversary who moves mass has none: it crosses a nearby jump at almost no cost.
    """
    noise = program.noise
    if noise.transports and not noise.nominal:
        return noise.samples[:0]
    atoms, inverse = np.unique(noise.samples, axis=0, return_inverse=True)
    weights = np.bincount(inverse.ravel(), noise.weights)
    return atoms[np.argsort(-weights, kind="stable")[:_MOST_SAMPLES]]
