"""A model as its optimisation problem, in LaTeX and in plain text. Long parts are cut short."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import sympy

from wdrc_dsl.display.objective import MOST_STOPS, objective_rows
from wdrc_dsl.display.printers import as_latex, as_text, latex_names, typeset
from wdrc_dsl.language.problem import Problem, Variable
from wdrc_dsl.language.seasons import listed_keys
from wdrc_dsl.tables import cell

_MOST_LINES = 6  # of dynamics, of ambiguity sets and of parameters
_MOST_LIMITS = 12  # lines of bounds, supports and constraints together
_KEPT_WHEN_CUT = 3  # the first rules of the dynamics, or ambiguity sets, when there are too many


@dataclass(frozen=True)
class _Notation:
    """How LaTeX or plain text writes the parts that the two have in common."""

    show: Callable[[sympy.Basic], str]
    name: Callable[[str], str]
    ambiguity: Callable[[Problem, str], str]  # of a problem with one set, and that set's keys
    where: str  # joins a set to the values of `by` at which it applies
    rule: str  # a template with the fields `state` and `rule`
    at_most: str
    integer: str
    more_lines: str


def to_latex(problem: Problem) -> str:
    """Return the problem as an ``aligned`` environment."""
    notation = _Notation(
        show=as_latex,
        name=typeset,
        ambiguity=_latex_ambiguity,
        where=r" \quad \text{if } ",
        rule="{state}^{{+}} = {rule}",
        at_most=r"\le",
        integer=r" \text{ (integer)}",
        more_lines=r"\vdots",
    )
    lines = _dynamics_lines(problem, notation)
    for chain in problem.chains:
        count = len(chain.values)
        lines.append(rf"{typeset(chain.name)} \text{{ follows a Markov chain on {count} values}}")
    lines += _limit_lines(problem, notation)
    if problem.w:
        lines += _ambiguity_lines(problem, notation)
    scalars = [parameter for parameter in problem.parameters if not parameter.shape]
    if scalars:
        settings = [
            f"{typeset(scalar.name)} = {as_latex(sympy.Float(scalar.value.item()))}"
            for scalar in scalars[:_MOST_LINES]
        ]
        lines.append(r", \quad ".join(settings))
    rows = [f"& {line}" for line in lines]
    if rows:
        rows[0] = r"\text{s.t.} \quad " + rows[0]
    return (
        "\\begin{aligned}\n" + " \\\\\n".join(objective_rows(problem) + rows) + "\n\\end{aligned}"
    )


def to_text(problem: Problem) -> str:
    """Return the problem for a terminal."""
    notation = _Notation(
        show=as_text,
        name=str,
        ambiguity=_text_ambiguity,
        where=" if ",
        rule="next {state} = {rule}",
        at_most="<=",
        integer=" (integer)",
        more_lines="...",
    )
    horizon = "infinite horizon" if problem.horizon is None else f"horizon {problem.horizon}"
    sense = "minimize" if problem.sign > 0 else "maximize"
    weighting = "long-run average" if problem.average else f"discount {problem.discount:g}"
    lines = [
        f"Model '{problem.name}': {horizon}, {weighting}",
        f"{sense} {as_text(problem.stage_term)}",
    ]
    if problem.terminal != 0:
        lines.append(f"terminal {as_text(problem.terminal)}")
    for stop in problem.stops[:MOST_STOPS]:
        lines.append(f"stop when {as_text(stop.when)}, with value {as_text(stop.value)}")
    if len(problem.stops) > MOST_STOPS:
        lines.append(notation.more_lines)
    if problem.recourse:
        names = ", ".join(recourse.name for recourse in problem.recourse)
        lines.append(f"recourse, chosen after the disturbance: {names}")
    lines += _dynamics_lines(problem, notation)
    for chain in problem.chains:
        lines.append(f"{chain.name} follows a Markov chain on {cell(chain.values)}")
    lines += _limit_lines(problem, notation)
    if problem.w:
        lines += _ambiguity_lines(problem, notation)
    for parameter in problem.parameters[:_MOST_LINES]:
        lines.append(f"{parameter.name} = {cell(parameter.value)}")
    return "\n  ".join(lines)


def _latex_ambiguity(problem: Problem, keys: str) -> str:
    assert problem.ambiguity is not None
    mark = f"^{{({keys})}}" if keys else ""
    condition = problem.ambiguity._latex.format(
        nominal=rf"\hat\mu_{{{len(problem.noise.rows)}}}{mark}",
        p=f"{problem.noise.p:g}",
        size=as_latex(sympy.S(problem.ambiguity._size())),
    )
    return rf"{latex_names(problem.disturbances)} \sim \mu, \quad {condition}"


def _text_ambiguity(problem: Problem, _keys: str) -> str:
    names = ", ".join(disturbance.name for disturbance in problem.disturbances)
    return f"{names} ~ {problem.resolved_ambiguity}"


def _ambiguity_lines(problem: Problem, notation: _Notation) -> list[str]:
    """Return a line for each ambiguity set, or for the first few and the last if there are many."""
    seasons = problem.seasons
    if seasons is None:
        return [notation.ambiguity(problem, "")]

    def line(index: int) -> str:
        keys = listed_keys(seasons.keys_of(index))
        ambiguity = notation.ambiguity(problem.with_set(index), keys)
        return f"{ambiguity}{notation.where}{notation.show(seasons.by)} = {keys}"

    count = len(seasons.sets)
    if count <= _MOST_LINES:
        return [line(index) for index in range(count)]
    return [*map(line, range(_KEPT_WHEN_CUT)), notation.more_lines, line(count - 1)]


def _dynamics_lines(problem: Problem, notation: _Notation) -> list[str]:
    """Return a line for each state's rule, or for the first few if there are many."""
    rules = list(zip(problem.x, problem.dynamics, strict=True))
    too_many = len(rules) > _MOST_LINES
    if too_many:
        rules = rules[:_KEPT_WHEN_CUT]
    lines = [
        notation.rule.format(state=notation.show(state), rule=notation.show(rule))
        for state, rule in rules
    ]
    if too_many:
        lines.append(notation.more_lines)
    return lines


def _limit_lines(problem: Problem, notation: _Notation) -> list[str]:
    """Return the bounds, the supports and the constraints, cut short if there are many."""
    lines: list[str] = []
    for variable in problem.controls + problem.disturbances + problem.recourse:
        lines.extend(_range_lines(variable, notation))
    for constraint in (problem.constraints + problem.recourse_constraints)[: _MOST_LIMITS + 1]:
        lines.append(notation.show(constraint.source))
    if len(lines) > _MOST_LIMITS:
        return [*lines[:_MOST_LIMITS], notation.more_lines]
    return lines


def _range_lines(variable: Variable, notation: _Notation) -> Iterator[str]:
    """Yield the range of each entry, or one line for the variable if all have the same range."""
    if len(set(variable.lower)) == 1 and len(set(variable.upper)) == 1:
        entries = [(notation.name(variable.name), variable.lower[0], variable.upper[0])]
    else:
        labels = map(notation.show, variable.symbols)
        entries = list(zip(labels, variable.lower, variable.upper, strict=True))
    for label, low, high in entries:
        if low.is_infinite and high.is_infinite and not variable.integer:
            continue
        line = label
        if not low.is_infinite:
            line = f"{notation.show(low)} {notation.at_most} {line}"
        if not high.is_infinite:
            line = f"{line} {notation.at_most} {notation.show(high)}"
        if variable.integer:
            line += notation.integer
        yield line
