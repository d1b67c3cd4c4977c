"""Prove that no recourse takes the next state beyond the domain.

`Containment` proves this of controls. So the disturbances and the recourse are declared as further
controls, each within its bounds. With the states among them too, one proof covers the whole domain.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy

from wdrc_dsl.arrays import Bools, Floats, product
from wdrc_dsl.compiler.functions import stage_lowering
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import Variable
from wdrc_dsl.routes.grid.pyomo.containment import Containment
from wdrc_dsl.routes.stage.program import StageProgram


class Reach:
    """Bounds the next states of a program, and remembers what it has proved."""

    def __init__(self, program: StageProgram) -> None:
        self._program, self._problem = program, program.problem
        self._proved: dict[tuple[object, ...], bool] = {}

    def stays_inside(self, states: Floats, disturbances: Floats, time: int, side: int) -> Bools:
        """Return where the next state cannot pass one side, also at these `disturbances`."""
        problem = self._problem
        points = np.vstack([self._program.candidates.points, disturbances])
        hull = np.array([points.min(axis=0), points.max(axis=0)])
        time = time if problem.varies_in_time else 0
        if self._proves(None, hull, time, side):
            return np.ones(len(states), dtype=bool)
        distinct, places = np.unique(states, axis=0, return_inverse=True)
        return np.array([self._proves(state, hull, time, side) for state in distinct])[places]

    def _proves(self, state: Floats | None, hull: Floats, time: int, side: int) -> bool:
        """Return whether there is a proof at one state, or with None at all of them."""
        key = None if state is None else state.tobytes(), hull.tobytes(), time, side
        if key not in self._proved:
            containment = self._containment(hull, time, whole_domain=state is None)
            if state is None:
                states = product([chain.values for chain in self._problem.chains])
            else:
                states = state[None]
            self._proved[key] = bool(containment.stays_inside(states, side).all())
        return self._proved[key]

    def _containment(self, hull: Floats, time: int, whole_domain: bool) -> Containment:
        problem, program = self._problem, self._program
        states, controls = problem.states, (_within(problem.w, hull), *problem.controls)
        if whole_domain:
            states, controls = (), (_within(problem.x, program.box), *controls)
        constraints = problem.constraints + problem.recourse_constraints
        nothing = np.zeros((1, 0))
        relaxed = replace(
            problem,
            states=states,
            controls=controls + problem.recourse,
            disturbances=(),
            recourse=(),
            constraints=tuple(replace(constraint, robust=False) for constraint in constraints),
            recourse_constraints=(),
            sets=(),
            noises=(Noise(nothing, nothing, np.ones(1)),),
            support=np.zeros((2, 0)),
        )
        relaxed_program = StageProgram(relaxed, program.requests, program.box)
        return Containment(relaxed_program, stage_lowering(relaxed, time))


def _within(symbols: tuple[sympy.Symbol, ...], box: Floats) -> Variable:
    """Return some symbols as one vector of controls in a box."""
    lower, upper = (tuple(map(sympy.Float, ends.tolist())) for ends in box)
    return Variable("", (len(symbols),), symbols, lower, upper, integer=False)
