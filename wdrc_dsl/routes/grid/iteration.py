"""Value iteration, policy iteration and modified policy iteration.

With clipping the Bellman operator T is a monotone contraction, so after any sweep
``|Tv - v*| <= (discount * |Tv - v| + accuracy) / (1 - discount)``. All three schemes stop on that
bound, and differ only in how they move v between sweeps.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.errors import SolveError
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.grid.step import BellmanStep, Effort, Start, Sweep
from wdrc_dsl.routes.grid.transition import Transitions
from wdrc_dsl.routes.options import Options, positive_integer

#: One application of the operator: from values to a sweep.
Operator = Callable[[Floats, Start, Effort], Sweep]

_DEFAULT_SWEEPS = 20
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
    operator: Operator,
    step: BellmanStep,
    values: Floats,
    start: Floats | None,
    options: Options,
    progress: Progress,
) -> Outcome:
    """Find the operator's fixed point from `values`, with the controls `start` as a hint."""
    problem = step.grid.problem
    discount, policy_iteration = problem.discount, options.method == "policy_iteration"
    searched = not all(symbol.is_integer for symbol in problem.u) or step.grid.candidates.exchange
    transitions, orders = Transitions(step.grid), _orders(options)
    # Policy iteration ends exactly on a discrete model, for an iteration more at most.
    discrete = policy_iteration and not searched and step.grid.mesh.integer.all()
    tol = min(options.tol, 1e-10) if discrete else options.tol
    residuals: list[float] = []
    warm: Start = start
    effort = Effort(_SEARCH_SHARE * (1 - discount) * _target(tol, values))
    if policy_iteration and discount:  # the first policy is only a start
        effort = Effort(1e-7 * largest(values) or math.inf, rough=True)
    looseness = 0.1
    for left in reversed(range(options.max_iterations or _default_cap(step, options))):
        effort = effort if left or not effort.rough else Effort(0.0)  # the last gives a true bound
        sweep = operator(
            values, warm, effort._replace(provisional=options.method != "value_iteration")
        )
        residual, target = _distance(sweep.values, values), _target(tol, sweep.values)
        # Until the set of infinite values stops growing, a policy may lead into it.
        spreading = bool((np.isinf(sweep.values) != np.isinf(values)).any())
        if residuals and residual >= residuals[-1]:
            looseness /= 2
        residuals.append(residual)
        error = discount * residual + (effort.accuracy if searched else 0.0)
        error = math.inf if spreading or effort.rough else error / (1 - discount)
        needed = max((1 - discount) * target, _ROUNDING * largest(sweep.values))
        progress.converging(error, needed / (1 - discount))
        if error * (1 - discount) <= needed:
            return Outcome(sweep, tuple(residuals), error, True)
        if largest(sweep.values) > 1e80:
            raise SolveError(
                "the values grow without bound. With outside='extrapolate' the iteration need "
                "not converge: widen the domain, or use outside='clip'."
            )
        warm, effort = sweep, Effort(_SEARCH_SHARE * needed)
        if spreading or not residual:
            values = sweep.values
        elif policy_iteration:
            # Newton's method squares the relative residual; no step need be more exact than that.
            least = min(filter(None, residuals))
            rough = least * min(looseness, least / max(largest(sweep.values), least))
            values, warm = _evaluate(step, transitions, values, sweep, max(rough, needed / 4))
            if rough > 3 * needed:
                effort = Effort(max(1e-2 * rough, effort.accuracy), rough=True)
        else:
            values = sweep.values
            for _ in range(next(orders) - 1):
                warm = step.respond(step.grid.mesh.points, values, 0, warm, effort)
                values = warm.values
    return Outcome(sweep, tuple(residuals), error, False)


def _evaluate(
    step: BellmanStep, transitions: Transitions, values: Floats, sweep: Sweep, tolerance: float
) -> tuple[Floats, Sweep]:
    """Return the worst-case value of the sweep's policy, by the adversary's own policy iteration.

    Freezing the adversary together with the controller would be cheaper, but can cycle.
    """
    exact = step.grid.problem.noise.nominal and step.grid.backend == "native"
    for _ in range(50):
        values = transitions.settle(values, sweep, tolerance)
        if exact:
            return values, sweep
        sweep = step.respond(step.grid.mesh.points, values, 0, sweep, Effort(1e-2 * tolerance))
        if _distance(sweep.values, values) <= tolerance:
            break
    return sweep.values, sweep


def _orders(options: Options) -> Iterator[int]:
    """Yield how often to apply each policy's operator; a finite sequence repeats its last entry."""
    sweeps = _DEFAULT_SWEEPS if options.sweeps is None else options.sweeps
    order = 1
    if options.method == "modified_policy_iteration":
        for given in sweeps if isinstance(sweeps, Iterable) else [sweeps]:
            order = positive_integer(given, "each entry of sweeps")
            yield order
    yield from itertools.repeat(order)


def _default_cap(step: BellmanStep, options: Options) -> int:
    """Return enough sweeps to shrink any error to rounding, and to cross the grid."""
    discount, crossing = step.grid.problem.discount, sum(step.grid.mesh.shape)
    shrinking = math.ceil(math.log(1e-3 * _ROUNDING) / math.log(max(discount, 0.1)))
    return crossing + (min(shrinking, 200) if options.method == "policy_iteration" else shrinking)


def _target(tol: float, values: Floats) -> float:
    """Return the error allowed: `tol`, or that share of values which are smaller than 1."""
    return tol * min(1.0, largest(values))


def _distance(new: Floats, old: Floats) -> float:
    finite = np.isfinite(new) & np.isfinite(old)
    return float(np.abs(new[finite] - old[finite]).max(initial=0))
