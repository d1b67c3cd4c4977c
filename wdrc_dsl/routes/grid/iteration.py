"""The loop that value iteration, modified policy iteration and policy iteration share.

Let T be the Bellman operator on the nodes, v* its fixed point, a the discount, and |.| the largest
magnitude. When next states are clipped to the grid, T is a monotone contraction with the factor a.
A sweep computes Tv to within some accuracy e, so its result v' satisfies

    |v' - v*| <= (a * |v' - v| + e) / (1 - a).

The term |v' - v| is the residual. The bound holds for any v, so all three schemes stop on it, and
differ only in the v that they give to the next sweep. With extrapolation T need not be a
contraction, and the same figure is an estimate. For a = 1 see `total` and `average`.

Source: Puterman, "Markov decision processes: discrete stochastic dynamic programming", 1994. For
the contraction under a Wasserstein adversary: Yang, "Wasserstein distributionally robust
stochastic control: a data-driven approach", 2021.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.errors import SolveError
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.operators import Operators
from wdrc_dsl.routes.grid.schemes import (
    Iterate,
    PolicyIteration,
    largest_change,
    make_scheme,
    value_scale,
)
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.stage.step import Effort, Sweep

#: A residual below this share of the largest value is rounding error.
ROUNDING = 1e-14
#: A sweep's searches may use up this share of the error that is allowed.
SEARCH_SHARE = 0.02
#: Policy iteration on a discrete model is held to at least this tolerance.
DISCRETE_TOLERANCE = 1e-10
#: Values are continued beyond a feasible set once the residual is below this share of their spread.
_EXTENSION_SHARE = 1e-5
#: The iteration has diverged when a value exceeds this.
_DIVERGED = 1e80


@dataclass(frozen=True)
class Outcome:
    """The last sweep of an iteration, and its history. The last fields are for a discount of 1.

    They are the `average` cost; the expected `duration` of a total, in stages; the values that its
    policy is `greedy_for`; and its own `warnings`.
    """

    sweep: Sweep
    residuals: tuple[float, ...]
    error_bound: float
    converged: bool
    at_cap: bool = True  # whether the cap is the reason, if it has not converged
    average: float | None = None
    duration: float = 1.0
    greedy_for: Floats | None = None
    warnings: tuple[str, ...] = ()


def iterate(
    operators: Operators,
    values: Floats,
    start: Floats | None,
    options: Options,
    progress: Progress,
) -> Outcome:
    """Find the operator's fixed point from `values`, with the controls `start` as a hint."""
    grid, discount = operators.grid, operators.grid.problem.discount
    scheme = make_scheme(operators, options)
    exact_sweeps = has_exact_sweeps(grid)
    tol = options.tol
    if isinstance(scheme, PolicyIteration) and exact_sweeps and grid.mesh.integer.all():
        # On a discrete model it ends at the exact answer, for one more iteration at most.
        tol = min(tol, DISCRETE_TOLERANCE)
    limit = options.max_iterations or scheme.iteration_limit
    residuals: list[float] = []
    target = _target_residual(tol, discount, values)
    current = scheme.first_iterate(values, start, SEARCH_SHARE * target)
    extended = False
    for iteration in range(1, limit + 1):
        if progress.expired:
            limit = iteration
        effort = current.effort
        if iteration == limit and effort.rough:
            effort = Effort(0.0)  # Only a full sweep gives an error bound.
        sweep = operators.apply(TabulatedCost(grid.mesh, current.values), 0, current.start, effort)
        residual = largest_change(sweep.values, current.values)
        residuals.append(residual)
        target = _target_residual(tol, discount, sweep.values)
        error = discount * residual  # the numerator of the bound
        if not exact_sweeps:
            error += effort.accuracy
        progress.converging(error / (1 - discount), target / (1 - discount))
        infeasible_changed = (np.isinf(sweep.values) != np.isinf(current.values)).any()
        if infeasible_changed or effort.rough:
            error = math.inf
        nearly_solved = error <= target or residual <= _EXTENSION_SHARE * value_scale(sweep.values)
        if nearly_solved and not extended and iteration < limit:
            extended = True
            if operators.extend_linearly(sweep.values, Effort(SEARCH_SHARE * target)):
                scheme = make_scheme(operators, options)  # The fixed point has moved.
                current = scheme.first_iterate(sweep.values, sweep, SEARCH_SHARE * target)
                continue
        if error <= target or iteration == limit:
            break
        if infeasible_changed:
            # Until the set of infinite values stops growing, a policy may lead into it.
            current = Iterate(sweep.values, sweep, Effort(SEARCH_SHARE * target))
        else:
            current = scheme.next_iterate(
                current.values, sweep, residual, target, SEARCH_SHARE * target
            )
        require_bounded(current.values)
    return Outcome(sweep, tuple(residuals), error / (1 - discount), error <= target)


def has_exact_sweeps(grid: Discretisation) -> bool:
    """Return whether a sweep enumerates its controls and disturbances, and needs no search."""
    integer_controls = all(symbol.is_integer for symbol in grid.problem.u)
    return integer_controls and not grid.program.has_exchange


def _target_residual(tol: float, discount: float, values: Floats) -> float:
    """Return the size of the bound's numerator at which the iteration may stop.

    `tol` is absolute for values that spread over more than 1, and relative to their spread below.
    The target is never under rounding.
    """
    return max((1 - discount) * tol * min(1.0, value_scale(values)), ROUNDING * largest(values))


def require_bounded(values: Floats) -> None:
    """Raise if the values have diverged."""
    if largest(values) > _DIVERGED:
        raise SolveError(
            "the values grow without bound. With outside='extrapolate' the iteration need "
            "not converge: widen the domain, or use outside='clip'."
        )
