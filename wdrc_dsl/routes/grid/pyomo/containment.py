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
from wdrc_dsl.compiler.conjuncts import conjuncts
from wdrc_dsl.compiler.feasibility import residuals
from wdrc_dsl.compiler.functions import Function
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.routes.grid.pyomo.scaling import weights_through_rows
from wdrc_dsl.routes.stage.program import StageProgram

#: The next state may pass the domain by this share of its width, which is the solver's error,
#: and by the second share of its end, which is rounding.
_DOMAIN_SLACK = 1e-9
_ROUNDING = 1e-15
#: Slopes that differ by no more than this share count as the same.
_SAME_SLOPE = 1e-12
#: A scaled row is left out if it has a coefficient below this, which the solver might drop.
_SMALLEST_COEFFICIENT = 1e-8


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
        widths = np.ptp(box, axis=0)
        rules = self._problem.declared.dynamics  # These cover every stage that does not stop.
        for rule, end, width in zip(rules, box[side], widths, strict=True):
            slack = _DOMAIN_SLACK * width + _ROUNDING * abs(end)
            difference = graph.subtract(self._lower(rule), graph.constant(end))
            for excess in conjuncts(graph, difference, outward):
                inside &= self._upper_bounds(excess, states, width or 1.0) <= slack
        return inside

    def _upper_bounds(self, node: int, states: Floats, unit: float) -> Floats:
        """Bound a node of about the size `unit` at each state, over all points and controls."""
        bounds = np.full(len(states), np.inf)
        nodes = self._value_and_slopes(node)
        if nodes is not None:
            function, lows = Function(self._graph, nodes), self._control_lows(states)
            for index, state in enumerate(states):
                bounds[index] = self._upper_bound(function, state, lows[index], unit)
        return bounds

    def _upper_bound(self, function: Function, state: Floats, lows: Floats, unit: float) -> float:
        """Return the linear program's optimum at one state, or infinity if it proves nothing."""
        base = np.where(np.isfinite(lows), lows, 0)
        values = function(state, base, self._program.candidates.points)
        rows = self._affine_residuals(state, base).reshape(-1, 1 + len(base))
        if not (np.isfinite(values).all() and np.isfinite(rows).all()):
            return np.inf
        at_base, slopes = values[:, 0], values[:, 1:]
        slope_varies = np.ptp(slopes, axis=0) > _SAME_SLOPE * abs(slopes).max(axis=0)
        if (slope_varies & np.isinf(lows)).any():
            return np.inf
        gain = _largest_gain(slopes.max(axis=0) / unit, rows[:, 1:], rows[:, 0])
        return at_base.max() + unit * gain

    def _control_lows(self, states: Floats) -> Floats:
        """Return the (S, m) lower bounds of the controls, with -inf for one that uses a control."""
        nodes = []
        for low, _ in self._problem.bounds:
            if low.has(*self._problem.u):
                nodes.append(self._graph.constant(-np.inf))
            else:
                nodes.append(self._lower(low))
        return Function(self._graph, nodes)(states)

    def _value_and_slopes(self, node: int) -> list[int] | None:
        """Return a node and its slope in each control, or None unless it is affine in them."""
        controls = [self._lower(symbol) for symbol in self._problem.u]
        control_bits = sum(1 << control for control in controls)
        nodes = [node]
        for control in controls:
            coefficients = self._graph.affine(node, control)
            if coefficients is None:
                return None
            slope, _ = coefficients
            if self._graph.uses[slope] & control_bits:
                return None
            nodes.append(slope)
        return nodes

    @cached_property
    def _affine_residuals(self) -> Function:
        """The residual and then the slopes of each constraint that is affine in the controls."""
        rows = residuals(self._problem, self._lower, self._program.candidates.support)
        parts = [part for node, _ in rows for part in conjuncts(self._graph, node)]
        nodes = [node for part in parts for node in self._value_and_slopes(part) or []]
        return Function(self._graph, nodes)


def _largest_gain(slopes: Floats, matrix: Floats, offsets: Floats) -> float:
    """Return the largest ``slopes @ v`` with ``matrix @ v + offsets <= 0``, or infinity.

    The solver sees it scaled, so that the units of the controls and constraints do not matter.
    """
    if not slopes.any():
        return 0.0
    rows, columns = np.nonzero(matrix)
    weights = weights_through_rows(
        abs(slopes), rows, columns, abs(matrix[rows, columns]), abs(offsets)
    )
    matrix = matrix / weights
    sizes = abs(matrix).max(axis=1)
    smallest = abs(matrix).min(axis=1, where=matrix != 0, initial=np.inf)
    kept = (sizes > 0) & (smallest > _SMALLEST_COEFFICIENT * sizes)
    result = scipy.optimize.linprog(
        -slopes / weights,
        A_ub=matrix[kept] / sizes[kept, None],
        b_ub=-offsets[kept] / sizes[kept],
        bounds=(None, None),
    )
    return -result.fun if result.success else np.inf
