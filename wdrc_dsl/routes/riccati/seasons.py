"""The Riccati route for a finite horizon whose stages have different ambiguity sets.

Each stage takes its own mean, covariance, metric and penalty. The multipliers of the stages that
have a ball are chosen in `multipliers`.
"""

from __future__ import annotations

from itertools import pairwise

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.errors import SolveError
from wdrc_dsl.routes.report import Report
from wdrc_dsl.routes.riccati.answer import RiccatiAnswer
from wdrc_dsl.routes.riccati.centre import default_state
from wdrc_dsl.routes.riccati.game import Inadmissible, Unbounded
from wdrc_dsl.routes.riccati.penalties import PenalisedProblem
from wdrc_dsl.routes.riccati.solve import BALL_NOTE, unbounded_message
from wdrc_dsl.routes.riccati.structure import LinearQuadratic
from wdrc_dsl.routes.route import Result


def solve_by_stage(form: LinearQuadratic, at: Floats | None) -> Result:
    """Return the solution. Its report has no penalty, since each stage has its own."""
    assert form.terminal is not None
    penalised = PenalisedProblem(form)
    try:
        penalties = penalised.tightest_penalties(default_state(form) if at is None else at)
        saddles = penalised.solve(penalties)
    except Inadmissible:
        raise SolveError(_inadmissible_message(form, penalised.critical_penalty())) from None
    except Unbounded as error:
        raise SolveError(unbounded_message(form, error)) from None
    values = [form.terminal, *(saddle.value for saddle in reversed(saddles))]
    report = Report(
        "riccati",
        "native",
        iterations=len(saddles),
        residuals=tuple(largest(earlier - later) for later, earlier in pairwise(values)),
        notes=(BALL_NOTE,) if any(noise.spends_budget for noise in form.noises) else (),
    )
    return Result(RiccatiAnswer(form, saddles, penalties), report, [])


def _inadmissible_message(form: LinearQuadratic, critical: float) -> str:
    """Return the error for penalties that are too small. The least is the first to raise."""
    stages = zip(form.times, form.noises, strict=True)
    fixed = [(noise.size, time) for time, noise in stages if noise.penalty is not None]
    infinite = f"the adversary can make the cost of '{form.problem.name}' infinite"
    if not fixed:
        return f"{infinite}. Give the disturbance a bounded support."
    least, time = min(fixed)
    return (
        f"at these penalties {infinite}. The least is {least:g}, at stage {time}, and the critical "
        f"penalty for all stages together is {critical:.6g}. Raise the penalties below that, or "
        "give the disturbance a bounded support."
    )
