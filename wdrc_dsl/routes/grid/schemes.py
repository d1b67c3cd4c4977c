"""How value iteration, modified policy iteration and policy iteration move between sweeps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.grid.operators import Operators
from wdrc_dsl.routes.grid.transition import Transitions
from wdrc_dsl.routes.options import Options, positive_integer
from wdrc_dsl.routes.stage.step import Effort, Start, Sweep

_DEFAULT_SWEEPS = 20


class Move(NamedTuple):
    """What the next sweep is applied to, and how."""

    values: Floats
    start: Start
    effort: Effort


class Sweeps:
    """Value iteration, and modified policy iteration: apply each policy's operator a few times."""

    def __init__(self, operators: Operators, options: Options) -> None:
        self._operators, self._mesh = operators, operators.grid.mesh
        self._discount = operators.grid.problem.discount
        self._orders = _orders(options)

    @property
    def cap(self) -> int:
        """Enough sweeps to cross the grid, and to shrink any error to rounding."""
        return sum(self._mesh.shape) + math.ceil(math.log(1e-16, max(self._discount, 0.1)))

    def first(self, values: Floats, controls: Floats | None, accuracy: float) -> Move:
        """Return the first move."""
        return Move(values, controls, Effort(accuracy))

    def advance(self, before: Floats, plain: Move, residual: float, needed: float) -> Move:
        """Return the next move, given the values `before` a sweep and value iteration's move."""
        values, start, effort = plain
        for _ in range(next(self._orders) - 1):
            start = self._operators.keep_controls(values, start, effort)
            values, effort = start.values, effort._replace(provisional=True)
        return Move(values, start, effort)


class PolicyIteration(Sweeps):
    """Evaluate each policy against its own best adversary, as exactly as the next step needs."""

    def __init__(self, operators: Operators, options: Options) -> None:
        super().__init__(operators, options)
        self._transitions = Transitions(operators.grid)
        self._least = self._last = math.inf
        self._looseness = 0.1
        self._retreat: Move | None = None
        self._patience, self._resting = 1, 0

    @property
    def cap(self) -> int:
        return (
            super().cap if self._mesh.extrapolate else min(super().cap, sum(self._mesh.shape) + 200)
        )

    def first(self, values: Floats, controls: Floats | None, accuracy: float) -> Move:
        if not self._discount:
            return super().first(values, controls, accuracy)
        rough = Effort(1e-7 * largest(values) or math.inf, rough=True, provisional=True)
        return Move(values, controls, rough)

    def advance(self, before: Floats, plain: Move, residual: float, needed: float) -> Move:
        worse, self._last = residual >= self._last, residual
        retreat, self._retreat = self._retreat, None
        if worse and retreat and self._mesh.extrapolate:
            # Without monotonicity an evaluation can mislead. Go back, and iterate values a while.
            self._patience = self._resting = 2 * self._patience
            return retreat
        if self._resting or not residual:
            self._resting = max(self._resting - 1, 0)
            return plain
        self._retreat, self._least = plain, min(self._least, residual)
        self._looseness /= 2 if worse else 1
        # Newton's method squares the relative residual, so expect about this one next.
        relative = self._least / max(largest(plain.values), self._least)
        expected = self._least * min(self._looseness, relative)
        assert isinstance(plain.start, Sweep)
        values, sweep = self._evaluate(before, plain.start, max(expected, needed / 4))
        rough = expected > 3 * needed
        accuracy = max(1e-2 * expected * rough, plain.effort.accuracy)
        return Move(values, sweep, Effort(accuracy, rough, provisional=True))

    def _evaluate(self, values: Floats, sweep: Sweep, tolerance: float) -> tuple[Floats, Sweep]:
        """Return the worst-case value of the sweep's policy, by the adversary's own iteration.

        Freezing the adversary together with the controller would be cheaper, but can cycle.
        """
        residual = math.inf
        for _ in range(50):
            values = self._transitions.evaluate_chain(values, sweep, tolerance)
            if self._operators.grid.program.noise.nominal:
                return values, sweep
            sweep = self._operators.keep_controls(values, sweep, Effort(1e-2 * tolerance))
            last, residual = residual, distance(sweep.values, values)
            if residual <= tolerance or (self._mesh.extrapolate and residual >= last):
                break
        return sweep.values, sweep


def distance(new: Floats, old: Floats) -> float:
    """Return the largest change among the values that are finite in both."""
    finite = np.isfinite(new) & np.isfinite(old)
    return float(np.abs(new[finite] - old[finite]).max(initial=0))


def _orders(options: Options) -> Iterator[int]:
    """Yield how often to apply each policy's operator; a finite sequence repeats its last entry."""
    sweeps = _DEFAULT_SWEEPS if options.sweeps is None else options.sweeps
    order = 1
    if options.method == "modified_policy_iteration":
        for given in sweeps if isinstance(sweeps, Iterable) else [sweeps]:
            order = positive_integer(given, "each entry of sweeps")
            yield order
    yield from itertools.repeat(order)
