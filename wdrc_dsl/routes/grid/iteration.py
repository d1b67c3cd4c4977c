"""The loop that the three iteration schemes share.

With clipping the Bellman operator T is a monotone contraction, so after any sweep
``|Tv - v*| <= (discount * |Tv - v| + accuracy) / (1 - discount)``. All three schemes stop on that
bound, and differ only in how they move v between sweeps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.errors import SolveError
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.grid.operators import Operators
from wdrc_dsl.routes.grid.schemes import Move, PolicyIteration, Sweeps, distance
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.stage.step import Effort, Sweep

_ROUNDING = 1e-13
_SEARCH_SHARE = 0.02  # of the error budget, for the search over controls


@dataclass(frozen=True)
class Outcome:
    """The last sweep of an iteration, and its history."""

    sweep: Sweep
    residuals: tuple[float, ...]
    error_bound: float
    converged: bool


def iterate(
    operators: Operators,
    values: Floats,
    start: Floats | None,
    options: Options,
    progress: Progress,
) -> Outcome:
    """Find the operator's fixed point from `values`, with the controls `start` as a hint."""
    grid, discount = operators.grid, operators.grid.problem.discount
    scheme = (PolicyIteration if options.method == "policy_iteration" else Sweeps)(
        operators, options
    )
    searched = (
        not all(symbol.is_integer for symbol in grid.problem.u) or grid.program.candidates.exchange
    )
    # Policy iteration ends exactly on a discrete model, for an iteration more at most.
    exact = isinstance(scheme, PolicyIteration) and not searched and grid.mesh.integer.all()
    tol, residuals = min(options.tol, 1e-10) if exact else options.tol, list[float]()
    move = scheme.first(values, start, _SEARCH_SHARE * _needed(tol, discount, values))
    for left in reversed(range(options.max_iterations or scheme.cap)):
        # Only a full sweep gives an error bound, so the last one allowed is full.
        effort = move.effort if left or not move.effort.rough else Effort(0.0)
        sweep = operators.apply(TabulatedCost(grid.mesh, move.values), 0, move.start, effort)
        residuals.append(distance(sweep.values, move.values))
        needed = _needed(tol, discount, sweep.values)
        error = discount * residuals[-1] + (effort.accuracy if searched else 0.0)
        progress.converging(error / (1 - discount), needed / (1 - discount))
        # Until the set of infinite values stops growing, a policy may lead into it.
        spreading = (np.isinf(sweep.values) != np.isinf(move.values)).any()
        error = math.inf if spreading or effort.rough else error
        if error <= needed:
            break
        full = Move(sweep.values, sweep, Effort(_SEARCH_SHARE * needed))
        move = (
            full
            if spreading or not left
            else scheme.advance(move.values, full, residuals[-1], needed)
        )
        if largest(move.values) > 1e80:
            raise SolveError(
                "the values grow without bound. With outside='extrapolate' the iteration need "
                "not converge: widen the domain, or use outside='clip'."
            )
    return Outcome(sweep, tuple(residuals), error / (1 - discount), error <= needed)


def _needed(tol: float, discount: float, values: Floats) -> float:
    """Return the residual to reach: `tol` is relative below values of 1, and yields to rounding."""
    return max((1 - discount) * tol * min(1.0, largest(values)), _ROUNDING * largest(values))
