"""The Riccati route: choose the penalty, solve, and explain failures in the model's terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.errors import SolveError
from wdrc_dsl.routes.report import Report
from wdrc_dsl.routes.riccati.answer import RiccatiAnswer
from wdrc_dsl.routes.riccati.game import Inadmissible, Unbounded, closed_loop, spectral_radius
from wdrc_dsl.routes.riccati.penalties import PenalisedProblem
from wdrc_dsl.routes.riccati.stationary import Unstabilisable
from wdrc_dsl.routes.riccati.structure import LinearQuadratic

_MARGINAL = 1 + 1e-6
BALL_NOTE = (
    "For a ball the value is a guaranteed upper bound on this policy's worst-case cost (a lower "
    "bound on a reward), not the exact optimum. It is tightest at the state `at`, and its "
    "adversary keeps the radius on average over time."
)


def solve_riccati(
    form: LinearQuadratic, at: Floats | None
) -> tuple[RiccatiAnswer, Report, list[str]]:
    """Return the answer, its report, and what to warn about."""
    problem, noise, family = form.problem, form.problem.noise, PenalisedProblem(form)
    penalty = noise.size if noise.transports else np.inf
    ball = noise.spends_budget
    try:
        if ball:
            penalty = family.tightest(np.zeros(len(problem.x)) if at is None else at)
        saddles = family.solve(penalty)
    except Inadmissible:
        raise SolveError(
            f"the penalty {penalty:g} is at or below the critical penalty {family.critical():.6g}, "
            f"where the adversary can make the cost of '{problem.name}' infinite. Raise the "
            "penalty, or give the disturbance a bounded support."
        ) from None
    except Unstabilisable as error:
        raise SolveError(_unstabilisable(form, error)) from None
    except Unbounded as error:
        raise SolveError(_unbounded(form, error)) from None
    answer = RiccatiAnswer(form, saddles, penalty)
    report = Report(
        "riccati",
        "native",
        iterations=len(saddles),
        penalty=penalty if noise.transports else None,
        notes=(BALL_NOTE,) * ball,
    )
    if form.last is not None:
        later = [*(saddle.value for saddle in saddles[1:]), form.last]
        changes = [largest(s.value - after) for s, after in zip(saddles, later, strict=True)]
        return answer, replace(report, residuals=tuple(changes[::-1])), []
    nominal, worst = (
        spectral_radius(closed_loop(form.stages[0], saddles[0], a)) for a in (False, True)
    )
    warnings = [
        f"The nominal closed loop is unstable: its spectral radius is {nominal:.6g}. The state "
        "grows, and only the discount or a cost that ignores it keeps the value finite."
    ] * (nominal > _MARGINAL)
    notes = [
        f"Under the adversary the closed loop is unstable, with spectral radius {worst:.6g}."
    ] * (worst > _MARGINAL >= nominal)
    residual = family.residual(penalty, saddles[0])
    report = replace(
        report,
        residuals=(residual,),
        error_bound=residual / (1 - problem.discount),
        spectral_radius=nominal,
        worst_case_spectral_radius=worst,
        notes=(*report.notes, *notes, *warnings),
    )
    return answer, report, warnings


def _involved(symbols: Sequence[sympy.Symbol], weights: Floats) -> str:
    strong = np.flatnonzero(abs(weights) > 0.1 * abs(weights).max())
    return ", ".join(f"'{symbols[index]}'" for index in strong[:6]) + ", ..." * (len(strong) > 6)


def _unstabilisable(form: LinearQuadratic, error: Unstabilisable) -> str:
    problem = form.problem
    cause = "the system cannot be stabilised: no control reaches"
    advice = "Let a control act on it, or lower the discount."
    if form.gains is not None:
        cause, advice = "the policy does not stabilise the system: it leaves", "Change the gain."
    return (
        f"{cause} a mode of {_involved(problem.x, error.mode)} that grows by {error.growth:.6g} a "
        f"stage, too fast for the discount {problem.discount:g}, so the total is infinite. {advice}"
    )


def _unbounded(form: LinearQuadratic, error: Unbounded) -> str:
    problem = form.problem
    shape, limit = ("convex", "below") if problem.sign > 0 else ("concave", "above")
    if error.direction is None:
        return (
            f"the problem is indefinite: the objective is unbounded {limit} as the state grows, "
            f"since it is not {shape} in the states and controls. Check its signs."
        )
    return (
        f"the problem is indefinite: the objective is unbounded {limit}, since it is not strictly "
        f"{shape} in {_involved(problem.u, error.direction)}. Check its signs, add a quadratic "
        "term, or bound the control."
    )
