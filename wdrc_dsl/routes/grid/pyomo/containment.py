"""Prove that the next state cannot leave the domain, by one linear program a state.

A convex formulation may be unable to clip the next state. Its optimum is still a lower bound
wherever no feasible control takes the next state beyond the domain.

Let e(u, w) be the amount by which the next state passes one end, and let it be affine in the
controls u. With l their lower bounds, ``e(u, w) = e(l, w) + slope(w) . (u - l)``. Since ``u - l``
is not negative, over the candidate points w

    e(u, w) <= max_w e(l, w) + sum_k (max_w slope_k(w)) * (u_k - l_k).

A linear program maximises the right side subject to the constraints that are affine in u. Leaving
out the others only raises the bound. A control without a lower bound is measured from zero, and
its slope must then be the same for all w.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.compiler.feasibility import conjuncts, residuals
from wdrc_dsl.compiler.functions import Function
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.routes.stage.program import StageProgram

#: The next state may pass the domain by this share of its narrowest width, which is rounding.
_DOMAIN_SLACK = 1e-9
#: Slopes that differ by no more than this count as the same.
_SAME_SLOPE = 1e-12


class Containment:
    """Bounds the next state in one stage, whose graph `lower` builds."""

    def __init__(self, program: StageProgram, lower: Lowering) -> None:
        self._program, self._problem = program, program.problem
        self._lower, self._graph = lower, lower.graph

    def stays_inside(self, states: Floats, side: int) -> Bools:
        """Return where the next state provably cannot pass the lower (0) or upper (1) ends."""
        graph, box = self._graph, self._program.box
        outward = -1 if side == 0 else 1
        inside = np.ones(len(states), dtype=bool)
        for rule, end in zip(self._problem.dynamics, box[side], strict=True):
            slack = _DOMAIN_SLACK * np.ptp(box, axis=0).min()
            difference = graph.subtract(self._lower(rule), graph.constant(end))
            for excess in conjuncts(graph, difference, outward):
                inside &= self._upper_bounds(excess, states) <= slack
        return inside

    def _upper_bounds(self, node: int, states: Floats) -> Floats:
        """Bound a node at each state, over all candidate points and feasible controls."""
        bounds = np.full(len(states), np.inf)
        if self._is_affine_in_controls(node):
            function, lows = Function(self._graph, [node]), self._control_lows(states)
            for index, state in enumerate(states):
                bounds[index] = self._upper_bound(function, state, lows[index])
        return bounds

    def _upper_bound(self, function: Function, state: Floats, lows: Floats) -> float:
        """Return the linear program's optimum at one state, or infinity if it proves nothing."""
        # An affine function is known from its values at a base, and a unit step along each axis.
        count = len(lows)
        base = np.where(np.isfinite(lows), lows, 0)
        controls = base + np.vstack([np.zeros(count), np.eye(count)])
        values = function(state, controls[:, None], self._program.candidates.points)[..., 0]
        if not np.isfinite(values).all():
            return np.inf
        at_base, slopes = values[0], values[1:] - values[0]
        slope_varies = np.ptp(slopes, axis=1) > _SAME_SLOPE
        if (slope_varies & np.isinf(lows)).any():
            return np.inf
        if count == 0:
            return at_base.max()
        rows = self._affine_residuals(state, controls)
        result = scipy.optimize.linprog(
            -slopes.max(axis=1), A_ub=(rows[1:] - rows[0]).T, b_ub=-rows[0], bounds=(None, None)
        )
        if not result.success:
            return np.inf
        return at_base.max() - result.fun

    def _control_lows(self, states: Floats) -> Floats:
        """Return the (S, m) lower bounds of the controls, with -inf for one that uses a control."""
        nodes = []
        for low, _ in self._problem.bounds:
            if low.has(*self._problem.u):
                nodes.append(self._graph.constant(-np.inf))
            else:
                nodes.append(self._lower(low))
        return Function(self._graph, nodes)(states)

    def _is_affine_in_controls(self, node: int) -> bool:
        """Return whether a node is affine in each control, with a slope that uses no control."""
        controls = [self._lower(symbol) for symbol in self._problem.u]
        control_bits = sum(1 << control for control in controls)
        for control in controls:
            coefficients = self._graph.affine(node, control)
            if coefficients is None:
                return False
            slope, _ = coefficients
            if self._graph.uses[slope] & control_bits:
                return False
        return True

    @cached_property
    def _affine_residuals(self) -> Function:
        """The residuals of the bounds and constraints that are affine in the controls."""
        rows = residuals(self._problem, self._lower, self._program.candidates.support)
        parts = [part for node, _ in rows for part in conjuncts(self._graph, node)]
        return Function(self._graph, [part for part in parts if self._is_affine_in_controls(part)])
