"""The Riccati route: choose the penalty, solve, and explain failures in the model's terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.errors import SolveError
from wdrc_dsl.routes.report import Report
from wdrc_dsl.routes.riccati.answer import RiccatiAnswer
from wdrc_dsl.routes.riccati.centre import default_state
from wdrc_dsl.routes.riccati.game import (
    Inadmissible,
    Saddle,
    Unbounded,
    closed_loop,
    spectral_radius,
)
from wdrc_dsl.routes.riccati.penalties import PenalisedProblem
from wdrc_dsl.routes.riccati.stationary import Unstabilisable
from wdrc_dsl.routes.riccati.structure import LinearQuadratic
from wdrc_dsl.routes.riccati.undiscounted import has_finite_total, settling_time

#: A closed loop is reported as unstable above this spectral radius, so an integrator is not.
_UNSTABLE_RADIUS = 1 + 1e-6
#: An error names the variables whose weight in a direction exceeds this share of the largest.
_NAMED_SHARE = 0.1
_MOST_NAMES = 6

BALL_NOTE = (
    "For a ball the value is a guaranteed upper bound on this policy's worst-case cost (a lower "
    "bound on a reward), not the exact optimum. It is tightest at the state `at`, and its "
    "adversary keeps the radius on average over time."
)


def solve_riccati(
    form: LinearQuadratic, at: Floats | None
) -> tuple[RiccatiAnswer, Report, list[str]]:
    """Return the answer, its report, and what to warn about."""
    noise = form.noise
    penalised = PenalisedProblem(form)
    penalty, saddles = _penalty_and_saddles(form, penalised, at)
    answer = RiccatiAnswer(form, saddles, penalty)
    report = Report(
        "riccati",
        "native",
        iterations=len(saddles),
        penalty=penalty if noise.transports else None,
        notes=(BALL_NOTE,) if noise.spends_budget else (),
    )
    if form.terminal is not None:
        values = [form.terminal, *(saddle.value for saddle in reversed(saddles))]
        changes = tuple(largest(earlier - later) for later, earlier in pairwise(values))
        return answer, replace(report, residuals=changes), []
    residual = penalised.residual(penalty, saddles[0])
    report, warnings = _with_stability(report, form, saddles[0])
    if form.problem.discount < 1:
        error_bound = residual / (1 - form.problem.discount)
    else:
        _require_finite_total(form, saddles[0])
        error_bound = residual * settling_time(form, saddles[0])
    return answer, replace(report, residuals=(residual,), error_bound=error_bound), warnings


def _require_finite_total(form: LinearQuadratic, saddle: Saddle) -> None:
    """Raise if an undiscounted total gains a constant in every stage."""
    problem = form.problem
    if problem.average or has_finite_total(form, saddle):
        return
    subject = "the closed form's bound on the total" if form.noise.spends_budget else "the total"
    raise SolveError(
        f"{subject} is infinite from every state, such as {problem.where(default_state(form), 0)}: "
        f"in the long run each stage adds {problem.sign * saddle.value[-1, -1]:.6g}. For that "
        "average use average=True, or else a discount below 1."
    )


def _penalty_and_saddles(
    form: LinearQuadratic, penalised: PenalisedProblem, at: Floats | None
) -> tuple[float, tuple[Saddle, ...]]:
    """Return the penalty and the saddle points at it, or raise a `SolveError`."""
    problem, noise = form.problem, form.noise
    penalty = noise.size if noise.transports else np.inf
    try:
        if noise.spends_budget:
            state = default_state(form) if at is None else at
            penalty = penalised.tightest_penalty(state)
        return penalty, penalised.solve(penalty)
    except Inadmissible:
        critical = penalised.critical_penalty()
        raise SolveError(
            f"the penalty {penalty:g} is at or below the critical penalty {critical:.6g}, "
            f"where the adversary can make the cost of '{problem.name}' infinite. Raise the "
            "penalty, or give the disturbance a bounded support."
        ) from None
    except Unstabilisable as error:
        raise SolveError(_unstabilisable_message(form, error)) from None
    except Unbounded as error:
        raise SolveError(unbounded_message(form, error)) from None


def _with_stability(
    report: Report, form: LinearQuadratic, saddle: Saddle
) -> tuple[Report, list[str]]:
    """Return the report with the stationary closed loop's stability, and what to warn about."""
    nominal = spectral_radius(closed_loop(form.stages[0], saddle, adversary=False))
    worst = spectral_radius(closed_loop(form.stages[0], saddle, adversary=True))
    notes, warnings = [], []
    if nominal > _UNSTABLE_RADIUS:
        warnings.append(
            f"The nominal closed loop is unstable: its spectral radius is {nominal:.6g}. The state "
            "grows, and only the discount or a cost that ignores it keeps the value finite."
        )
    elif worst > _UNSTABLE_RADIUS:
        notes.append(
            f"Under the adversary the closed loop is unstable, with spectral radius {worst:.6g}."
        )
    report = replace(
        report,
        spectral_radius=nominal,
        worst_case_spectral_radius=worst,
        notes=(*report.notes, *notes, *warnings),
    )
    return report, warnings


def _main_variables(symbols: Sequence[sympy.Symbol], weights: Floats) -> str:
    """Return the quoted names of the variables that weigh most in a direction."""
    main = np.flatnonzero(abs(weights) > _NAMED_SHARE * abs(weights).max())
    names = [f"'{symbols[index]}'" for index in main[:_MOST_NAMES]]
    if len(main) > _MOST_NAMES:
        names.append("...")
    return ", ".join(names)


def _unstabilisable_message(form: LinearQuadratic, error: Unstabilisable) -> str:
    problem = form.problem
    if form.gains is None:
        cause = "the system cannot be stabilised: no control reaches"
        advice = "Let a control act on it, or lower the discount."
    else:
        cause = "the policy does not stabilise the system: it leaves"
        advice = "Change the gain."
    states = _main_variables(problem.x, error.mode)
    if problem.discount == 1:
        return _undiscounted_mode_message(form, f"{cause} a mode of {states}", error.growth)
    return (
        f"{cause} a mode of {states} that grows by {error.growth:.6g} a "
        f"stage, too fast for the discount {problem.discount:g}, so the total is infinite. {advice}"
    )


def _undiscounted_mode_message(form: LinearQuadratic, opening: str, growth: float) -> str:
    """Return what a mode that does not decay means for an average, or an undiscounted total."""
    advice = "Let a control act on it" if form.gains is None else "Change the gain"
    if growth > _UNSTABLE_RADIUS:
        objective = "average" if form.problem.average else "total"
        effect = f"grows by {growth:.6g} a stage, so the {objective} is infinite"
    elif form.problem.average:
        effect = "never decays, so the average depends on the start, or is infinite under noise"
    else:
        effect = "never decays, so the total is infinite, and average=True depends on the start"
    return f"{opening} that {effect}. {advice}, or use a discount below 1."


def unbounded_message(form: LinearQuadratic, error: Unbounded) -> str:
    """Return why the objective has no optimum, in the user's names."""
    problem = form.problem
    if problem.sign > 0:
        shape, side = "convex", "below"
    else:
        shape, side = "concave", "above"
    if error.direction is None and problem.horizon is None and problem.discount == 1:
        return (
            f"without a discount the objective is unbounded {side}, or depends on the start: it is "
            f"not {shape} in the states and controls, or is linear in a state that never decays. "
            "Check its signs, or use a discount below 1."
        )
    if error.direction is None:
        return (
            f"the problem is indefinite: the objective is unbounded {side} as the state grows, "
            f"since it is not {shape} in the states and controls. Check its signs."
        )
    controls = _main_variables(problem.u, error.direction)
    return (
        f"the problem is indefinite: the objective is unbounded {side}, since it is not strictly "
        f"{shape} in {controls}. Check its signs, add a quadratic term, or bound the control."
    )
