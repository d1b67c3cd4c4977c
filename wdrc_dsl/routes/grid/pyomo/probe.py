"""Guess the sign and size of an expression from its values at a spread of points.

A sign is only a guess, so a model checks those that it relies on at each state where it is solved.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.language.problem import integer_mask
from wdrc_dsl.routes.stage.program import StageProgram

#: The number of probed states, and the most disturbance points that each is paired with.
_PROBES = 400
#: The most times at which an expression is probed.
_PROBED_TIMES = 8


class Probe:
    """Evaluates expressions at fixed states and disturbances, with all decisions at 1."""

    def __init__(self, program: StageProgram) -> None:
        self.program, self._problem = program, program.problem
        self._values: dict[sympy.Basic, Floats] = {}
        self._changing_signs: set[sympy.Basic] = set()

    def values(self, expression: sympy.Basic) -> Floats:
        """Return an expression's values at all the points, and at some times if it uses those."""
        if expression not in self._values:
            problem, times = self._problem, range(1)
            if problem.horizon is not None and problem.time in expression.free_symbols:
                times = range(0, problem.horizon, math.ceil(problem.horizon / _PROBED_TIMES))
            functions = [stage_function(problem, [expression], time) for time in times]
            self._values[expression] = np.array([f(*self._arguments) for f in functions])
        return self._values[expression]

    def size(self, expression: sympy.Basic) -> float:
        """Return the largest finite magnitude among an expression's values."""
        return largest(self.values(expression))

    def sign(self, expression: sympy.Basic) -> int:
        """Return 1 if no value is negative, -1 if none is positive, and otherwise 0."""
        if expression in self._changing_signs:
            return 0
        values = self.values(expression)
        if (values >= 0).all():
            return 1
        if (values <= 0).all():
            return -1
        return 0

    def distrust_sign(self, expression: sympy.Basic) -> None:
        """Record that an expression takes both signs, whatever the probed points say."""
        self._changing_signs.add(expression)

    @cached_property
    def _arguments(self) -> tuple[Floats, ...]:
        """The states, controls, disturbances and recourse, which broadcast to all pairs."""
        states, points = self._states(), self.program.candidates.points
        chosen = np.linspace(0, len(points) - 1, min(len(points), _PROBES)).astype(int)
        controls, recourse = np.ones(len(self._problem.u)), np.ones(len(self._problem.r))
        return states[:, None], controls, points[chosen], recourse

    def _states(self) -> Floats:
        """Return a Latin hypercube in the box of the states, with its two extreme corners."""
        problem, random = self._problem, np.random.default_rng(0)
        if not problem.coordinates:
            return np.zeros((1, 0))
        shares = np.linspace(0, 1, _PROBES)[:, None].repeat(len(problem.coordinates), axis=1)
        shares[1:-1] = random.permuted(shares[1:-1], axis=0)
        state_shares, chain_shares = np.hsplit(shares, [len(problem.x)])
        low, high = self.program.box
        states = low + state_shares * (high - low)
        states = np.where(integer_mask(problem.states), np.rint(states), states)
        regimes = [
            chain.values[np.rint(share * (len(chain.values) - 1)).astype(int)]
            for chain, share in zip(problem.chains, chain_shares.T, strict=True)
        ]
        return np.column_stack([states, *regimes])
