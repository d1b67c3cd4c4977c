"""Use one problem's answer in another, as a policy, a value or an adversary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Block, Problem, flatten
from wdrc_dsl.routes.answer import Answer, ClosedForm, Distributions, Strategy


class Borrowed(Strategy):
    """An answer with its columns in the order of `problem`, and optionally held at one stage."""

    def __init__(self, answer: Answer, problem: Problem, held: int | None) -> None:
        self.answer, self.problem, self.held = answer, problem, held

    @property
    def stage_count(self) -> int | None:
        return self.answer.stage_count if self.held is None else None

    @property
    def box(self) -> Floats:
        return self.answer.box[:, columns(self.answer.problem.states, self.problem.states)]

    def time(self, stage: int) -> int:
        return self.answer.time(self._stage(stage))

    def values(self, points: Floats, stage: int) -> Floats:
        return self.answer.values(self._points(points), self._stage(stage))

    def controls(self, points: Floats, stage: int) -> Floats:
        controls = self.answer.controls(self._points(points), self._stage(stage))
        return controls[:, columns(self.answer.problem.controls, self.problem.controls)]

    def worst_case(self, points: Floats, controls: Floats, stage: int) -> Distributions:
        theirs = self.answer.problem
        controls = controls[:, columns(self.problem.controls, theirs.controls)]
        worst = self.answer.worst_case(self._points(points), controls, self._stage(stage))
        atoms = worst.atoms[..., columns(theirs.disturbances, self.problem.disturbances)]
        return Distributions(atoms, worst.weights, worst.multipliers)

    def closed_form(self, stage: int) -> ClosedForm | None:
        form, theirs = self.answer.closed_form(self._stage(stage)), self.answer.problem
        if form is None:
            return None
        order = [*columns(theirs.states, self.problem.states), -1]
        same = {b.name for b in theirs.controls} == {b.name for b in self.problem.controls}
        rows = columns(theirs.controls, self.problem.controls) if same else []
        return ClosedForm(form.value[order][:, order], form.gain[rows][:, order])

    def settings(self) -> Mapping[str, Any]:
        return self.answer.settings()

    def _stage(self, stage: int) -> int:
        return stage if self.held is None else self.held

    def _points(self, points: Floats) -> Floats:
        ours, theirs = self.problem, self.answer.problem
        return points[:, columns(ours.states + ours.chains, theirs.states + theirs.chains)]


def borrow(answer: Answer, problem: Problem, held: int | None = None) -> Strategy:
    """Return the answer in terms of another problem whose variables have the same names."""
    theirs = answer.problem
    for role in ("states", "chains"):
        columns(getattr(theirs, role), getattr(problem, role))
    for chain in problem.chains:
        twin = next(other for other in theirs.chains if other.name == chain.name)
        if not set(chain.values) <= set(twin.values):
            raise ModelError(f"the given solution has other values for '{chain.name}'.")
    roles = ("states", "chains", "controls", "disturbances")
    aligned = all(_names(getattr(theirs, r)) == _names(getattr(problem, r)) for r in roles)
    held = None if answer.stage_count is None else held
    return answer if aligned and held is None else Borrowed(answer, problem, held)


def columns(source: Sequence[Block], target: Sequence[Block]) -> list[int]:
    """Return where each entry of `target` lies among the entries of `source`."""
    have, want = _names(source), _names(target)
    if sorted(have) != sorted(want):
        raise ModelError(
            f"the given solution and the model must have the same variables, but one has {have} "
            f"where the other has {want}."
        )
    places = {name: index for index, name in enumerate(have)}
    return [places[name] for name in want]


def _names(blocks: Sequence[Block]) -> list[str]:
    return [symbol.name for symbol in flatten(blocks)]
