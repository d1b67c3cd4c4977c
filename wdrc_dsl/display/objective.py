"""A model's objective in LaTeX: an expected total, or else its Bellman equation.

A total cannot show that recourse is chosen within each stage, or that a stop replaces all that
follows. A model with either is therefore written as its Bellman equation.
"""

from __future__ import annotations

from collections.abc import Sequence

from wdrc_dsl.display.printers import as_latex, latex_names
from wdrc_dsl.language.problem import Problem, Stop

MOST_STOPS = 6  # that are shown


def objective_rows(problem: Problem) -> list[str]:
    """Return the first rows of an ``aligned`` environment."""
    if not (problem.recourse or problem.stops):
        return [rf"{_players(problem)} \quad & {_expected_total(problem)}"]
    if problem.horizon == 1 and problem.terminal == 0 and not problem.stops:
        outcome = as_latex(problem.stage_term)
        return [rf"{_players(problem)} \quad & {_expectation(problem, outcome)}"]
    return _bellman_rows(problem)


def _players(problem: Problem) -> str:
    """Return the controller's min or max, followed by the adversary's."""
    players = ""
    if problem.u:
        players += rf"{_extremum(problem.sign)}_{{{latex_names(problem.controls)}}} "
    if problem.w:
        players += rf"\; {_extremum(-problem.sign)}_{{\mu}}"
    return players


def _extremum(sign: int) -> str:
    return r"\min" if sign > 0 else r"\max"


def _expectation(problem: Problem, outcome: str) -> str:
    """Return the expected outcome, under the best recourse if there is any."""
    if problem.recourse:
        best = rf"{_extremum(problem.sign)}_{{{latex_names(problem.recourse)}}}"
        if not problem.stops:
            outcome = rf"\left({outcome}\right)"
        outcome = f"{best} {outcome}"
    return rf"\mathbb{{E}} \left[ {outcome} \right]"


def _expected_total(problem: Problem) -> str:
    """Return the expected sum of the stage terms with the terminal term, or their average."""
    total = as_latex(problem.stage_term)
    if problem.horizon != 1 and (problem.stage_term.is_Add or problem.stage_term.is_Mul):
        total = rf"\left({total}\right)"
    if problem.average:
        expected = _expectation(problem, rf"\sum_{{t=0}}^{{T-1}} {total}")
        return rf"\lim_{{T \to \infty}} \frac{{1}}{{T}} \, {expected}"
    if problem.horizon != 1:
        last = r"\infty" if problem.horizon is None else problem.horizon - 1
        total = rf"\sum_{{t=0}}^{{{last}}} {_discount(problem, 't')} {total}"
    if problem.terminal != 0:
        terminal = as_latex(problem.terminal)
        terminal = rf"\left.\left({terminal}\right)\right|_{{t={problem.horizon}}}"
        total += f" + {_discount(problem, problem.horizon)} {terminal}"
    return _expectation(problem, total)


def _discount(problem: Problem, exponent: object = "") -> str:
    if problem.discount == 1:
        return ""
    return rf"{problem.discount:g}^{{{exponent}}} \,"


def _bellman_rows(problem: Problem) -> list[str]:
    """Return the equation of the value V, and under a horizon the value there."""
    states = problem.states + problem.chains
    here = f"({latex_names(states)})" if states else ""
    following = f"({latex_names(states, '^{+}')})" if states else ""
    value, next_value = ("V", "V") if problem.horizon is None else ("V_{t}", "V_{t+1}")
    outcome = f"{_discount(problem)} {next_value}{following}"
    if problem.stage_term != 0:
        outcome = f"{as_latex(problem.stage_term)} + {outcome}"
    if problem.average:
        value = rf"\text{{average}} + {value}"
    expected = _expectation(problem, _unless_stopped(problem.stops, outcome))
    rows = [rf"{value}{here} = {{}} & {_players(problem)} \; {expected}"]
    if problem.horizon is not None:
        chosen = {*problem.u, *problem.w, *problem.r}
        on_states = [
            stop
            for stop in problem.stops
            if chosen.isdisjoint(stop.when.free_symbols | stop.value.free_symbols)
        ]
        terminal = _unless_stopped(on_states, as_latex(problem.terminal))
        rows.append(rf"V_{{{problem.horizon}}}{here} = {{}} & {terminal}")
    return rows


def _unless_stopped(stops: Sequence[Stop], otherwise: str) -> str:
    """Return a case for each stop, in their order, and a last one for going on."""
    if not stops:
        return otherwise
    cases = [
        rf"{as_latex(stop.value)} & \text{{stop if }} {as_latex(stop.when)}"
        for stop in stops[:MOST_STOPS]
    ]
    if len(stops) > MOST_STOPS:
        cases.append(r"\vdots")
    cases.append(rf"{otherwise} & \text{{otherwise}}")
    return r"\begin{cases} " + r" \\ ".join(cases) + r" \end{cases}"
