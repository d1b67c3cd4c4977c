"""Decide which plot of a solution is meant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from wdrc_dsl.display.axes import MOST_PANELS
from wdrc_dsl.display.curves import plot_convergence
from wdrc_dsl.display.summary import middle
from wdrc_dsl.display.surfaces import plot_surfaces
from wdrc_dsl.display.transport import plot_worst_case
from wdrc_dsl.errors import DataError, ModelError
from wdrc_dsl.language.problem import by_name
from wdrc_dsl.language.states import key_name, read_state
from wdrc_dsl.routes.answer import Answer
from wdrc_dsl.routes.report import Report


def plot_solution(
    answer: Answer, report: Report, stage: int, what: Any, at: Any, ax: Any, label: str | None
) -> Any:
    """Draw what `Solution.plot` describes."""
    problem = answer.problem
    if not isinstance(at, Mapping | None):
        raise DataError(f"at takes states by name, not {at!r}.")
    given = {key_name(key): value for key, value in (at or {}).items()}
    blocks = problem.states + problem.chains
    point = read_state(problem, {**by_name(blocks, middle(answer)), **given}, answer.box)
    entries: list[int | None] = [] if stage == answer.stage_count else list(range(len(problem.u)))
    choices: dict[str, list[int | None]] = {"value": [None], "policy": entries}
    choices |= {str(problem.u[entry or 0]): [entry] for entry in entries}
    for control in problem.controls if entries else ():
        choices[control.name] = [problem.u.index(symbol) for symbol in control.symbols]
    name = key_name(what) if what is not None else "" if problem.coordinates else "worst_case"
    if name == "worst_case" and name not in choices:
        return plot_worst_case(answer, stage, point, ax, label)
    if name == "convergence" and name not in choices:
        return plot_convergence(report.residuals, ax, label or report.method.replace("_", " "))
    wanted = choices.get(name) if name else [None, *entries]
    if not wanted:
        known = ", ".join(["value", "policy", "worst_case", "convergence"])
        raise ModelError(f"cannot plot '{name}'. Choose a control's name, or one of: {known}.")
    held = [problem.coordinates.index(s) for b in blocks if b.name in given for s in b.symbols]
    wanted = wanted[: MOST_PANELS if ax is None else np.size(ax)]
    return plot_surfaces(answer, stage, wanted, {c: point[c] for c in held}, ax, label)
