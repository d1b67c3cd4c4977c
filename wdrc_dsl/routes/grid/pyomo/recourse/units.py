"""A start for the recourse, and a unit of cost that no choice of the user's units affects.

A *row* here is (x, u, w, r): all the inputs of a stage. Before a solve, the unit is the largest
change of the loss when one decision moves by its typical distance to a bound or a constraint. After
it, the unit is the largest change that one decision's own move from the start has made.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, Ints, largest, spread
from wdrc_dsl.compiler.functions import Function, stage_function
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator, middle

#: Units are measured on about this many rows.
_MOST_ROWS = 4
#: The unit is at least this share of the loss, so that tolerances stay above its rounding.
_ROUNDING_SHARE = 1e-6
#: A kink is rounded over this share of the typical size of the difference between its sides.
_KINK_SHARE = 1e-5
#: A further start of a local search lies this share of the way to the bounds.
_TOWARDS_BOUND = 0.95
#: A program is solved again if the units before and after differ by this factor.
_STALE_UNIT = 1e3


class Units:
    """Measures the losses of one stage."""

    def __init__(self, evaluator: StageEvaluator) -> None:
        self._evaluator, self._problem = evaluator, evaluator.program.problem
        problem = self._problem
        first_control = len(problem.coordinates)
        #: The columns of a row that hold the controls, and those that hold the recourse.
        self.controls: Ints = first_control + np.arange(len(problem.u))
        first_recourse = first_control + len(problem.u) + len(problem.w)
        self.recourse: Ints = first_recourse + np.arange(len(problem.r))

    def losses(self, rows: Floats) -> Floats:
        """Return the stage term plus the discounted cost to go, for rows on the last axis."""
        first_control = len(self._problem.coordinates)
        parts = np.split(rows, [first_control, first_control + len(self._problem.u)], axis=-1)
        with np.errstate(all="ignore"):
            return self._evaluator.losses(*parts)

    def start(self, cases: Floats, inside: bool) -> Floats:
        """Return recourse within its bounds: the nearest to zero, or else well `inside` them."""
        recourse: Floats = np.zeros((len(cases), len(self._problem.r)))
        for _ in range(2):  # A bound may use earlier recourse.
            low, high = self.bounds(cases, recourse)
            recourse = middle(low, high) if inside else np.minimum(np.maximum(low, 0), high)
            recourse = np.where(np.isfinite(recourse), recourse, 0.0)
        return recourse

    def starts_near_bounds(self, cases: Floats, start: Floats) -> list[Floats]:
        """Return a start moved most of the way to each side that has any finite bound."""
        starts: list[Floats] = []
        for ends in self.bounds(cases, start):
            if np.isfinite(ends).any():
                starts.append(start + _TOWARDS_BOUND * np.where(np.isfinite(ends), ends - start, 0))
        return starts

    def bounds(self, cases: Floats, recourse: Floats) -> tuple[Floats, Floats]:
        """Return the lower and the upper bounds of the recourse in each case."""
        ends = self._bounds(cases, recourse)
        return ends[:, 0::2], ends[:, 1::2]

    def before(self, rows: Floats, columns: Ints) -> float:
        """Return the unit of cost for a solve that starts from rows, and changes some columns."""
        rows = _few(rows)
        return self._unit(rows, self._moves(rows, columns), columns)

    def after(self, starts: Floats, rows: Floats, columns: Ints, unit: float) -> float | None:
        """Return the unit of cost at a solution, if it is far from the `unit` that was used."""
        starts, rows = _few(starts), _few(rows)
        found = self._unit(rows, (starts - rows)[:, columns], columns)
        return None if unit / _STALE_UNIT < found < unit * _STALE_UNIT else found

    def kink_width(self, difference: sympy.Expr, rows: Floats, columns: Ints) -> float:
        """Return the width over which to round a kink, given the difference between its sides."""
        rows = _few(rows)
        moved = _moved(rows, self._moves(rows, columns), columns)
        changes = self._evaluator.values([difference], moved) - self._evaluator.values(
            [difference], rows
        )
        return _KINK_SHARE * (largest(changes) or 1.0)

    def _unit(self, rows: Floats, moves: Floats, columns: Ints) -> float:
        losses = self.losses(rows)
        with np.errstate(invalid="ignore"):
            changes = self.losses(_moved(rows, moves, columns)) - losses
        sizes = [largest(changes), spread(losses), _ROUNDING_SHARE * largest(losses)]
        if self._evaluator.tabulated is not None:
            sizes.append(spread(self._evaluator.tabulated.expected))
        return max(sizes) or 1.0

    def _moves(self, rows: Floats, columns: Ints) -> Floats:
        """Return each decision's median distance to the constraints that it is in, or else 1."""
        steps = np.maximum(1, abs(rows[:, columns]))
        residuals = self._residuals(rows)
        with np.errstate(all="ignore"):
            changes = self._residuals(_moved(rows, steps, columns)) - residuals
            distances = abs(residuals / changes) * steps.T[..., None]
        known = np.ma.masked_where(~np.isfinite(distances) | (distances == 0), distances)
        if known.size == 0:
            return steps
        return np.ma.median(known, axis=-1).filled(1.0).T

    @cached_property
    def _bounds(self) -> Function:
        ends = [end for pair in self._problem.recourse_bounds for end in pair]
        return stage_function(self._problem, ends, self._evaluator.time)

    @cached_property
    def _residuals(self) -> Function:
        problem = self._problem
        residuals = [c.residual for c in problem.constraints + problem.recourse_constraints]
        bounds = problem.bounds + problem.recourse_bounds
        for symbol, ends in zip(problem.u + problem.r, bounds, strict=True):
            residuals += [symbol - end for end in ends if not end.is_infinite]
        return stage_function(problem, residuals, self._evaluator.time)


def _few(rows: Floats) -> Floats:
    """Return a few rows that stand for all, with the first and the last."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)]


def _moved(rows: Floats, moves: Floats, columns: Ints) -> Floats:
    """Return a copy of the rows for each of the columns, in which that column alone has moved."""
    moved = np.tile(rows, (len(columns), 1, 1))
    moved[np.arange(len(columns)), :, columns] += moves.T
    return moved
