"""Estimate the discretisation error, by solving again on other grids."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.errors import WdrcError
from wdrc_dsl.language.problem import Variable
from wdrc_dsl.routes.answer import Answer
from wdrc_dsl.routes.grid.answer import GridAnswer
from wdrc_dsl.routes.grid.candidates import DEFAULT_POINTS
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.run import run
from wdrc_dsl.tables import Row, Tabular

_TRIALS = {
    "states": "twice the state nodes",
    "controls": "a scan of the controls twice as fine",
    "disturbances": "four times the disturbance points",
    "domain": "a domain half as wide again",
}


@dataclass(frozen=True, eq=False, repr=False)
class Check(Tabular):
    """An estimate of the discretisation error, not a bound.

    Attributes
    ----------
    changes : dict
        The largest change of the value when "states", "controls", "disturbances" or "domain" is
        refined. A part that is exact is absent, and one that could not be tried is NaN.
    refine : str or None
        The part with the largest change, unless all are within the iteration's own error.
    """

    changes: Mapping[str, float]
    refine: str | None
    _remarks: tuple[str, ...]

    @property
    def error(self) -> float:
        """The sum of the changes."""
        return float(np.nansum(list(self.changes.values())))

    def _title(self) -> str:
        return f"Estimated discretisation error: {self.error:.2g}"

    def _header(self) -> Row:
        return ("part", "solved again with", "change of value") if self.changes else ()

    def _rows(self) -> list[Row]:
        return [(part, _TRIALS[part], f"{change:.2g}") for part, change in self.changes.items()]

    def _notes(self) -> tuple[str, ...]:
        advice = f"Refine the {self.refine} first." if self.refine else "No grid needs refining."
        return (*self._remarks, "Widen the domain first." if self.refine == "domain" else advice)


def check(answer: Answer, stage: int, points: Floats | None, noise: float) -> Check:
    """Return the changes at `points`, or at the nodes and between them."""
    if not isinstance(answer, GridAnswer):
        return Check({}, None, ("The solution is in closed form.",))
    grid, changes, remarks = answer.grid, {}, []
    for part, trials in _trials(answer):
        for nodes in trials:
            chosen = {**answer.settings()["grid"], **nodes}
            options = Options(
                backend=grid.backend, solver=grid.solver, grid=chosen, outside=grid.outside
            )
            options = options.on_grid(answer.problem)
            try:
                other = run(answer.problem, options, answer.policy).answer
            except WdrcError as error:
                failure = error
                continue
            assert isinstance(other, GridAnswer)
            nodes_of = other if part == "states" else answer
            where = nodes_of.grid.mesh.points if points is None else points
            with np.errstate(invalid="ignore"):
                changes[part] = largest(other.values(where, stage) - answer.values(where, stage))
            break
        else:
            changes[part] = np.nan
            remarks.append(f"Could not try {_TRIALS[part]}: {failure}")
    notable = {part: change for part, change in changes.items() if change > noise + 2e-6}
    return Check(changes, max(notable, key=notable.__getitem__, default=None), tuple(remarks))


def _trials(answer: GridAnswer) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """Yield each part with the grids to try, in order, until one can be solved."""
    grid, problem = answer.grid, answer.problem
    axes = dict(zip(problem.x, grid.mesh.axes, strict=True))
    if smooth := [state for state in problem.states if not state.integer]:
        yield "states", [_named(smooth, lambda x: _subdivided(axes[x], 2))]
    smooth = [control for control in problem.controls if not control.integer]
    if smooth and grid.backend == "native" and answer.policy is None:
        counts = {u: 2 * len(scan) - 1 for u, scan in zip(problem.u, grid.scans, strict=True)}
        yield "controls", [_named(smooth, lambda u: _recounted(grid.requests[u], counts[u]))]
    if grid.inner_maximum == "grid":

        def finer(symbol: Any) -> Any:
            given = grid.requests[symbol]
            if isinstance(given, np.ndarray) and len(given) > 2:
                return _subdivided(given, 4)
            count = given if isinstance(given, int) else DEFAULT_POINTS[len(problem.w)]
            return _recounted(given, 4 * count - 3)

        yield "disturbances", [_named(problem.disturbances, finer)]
    if problem.states:
        # The model may not be defined on one side, such as at negative wealth.
        sides = (1, 1), (0, 2), (2, 0)
        yield "domain", [_named(problem.states, lambda x, s=s: _widened(axes[x], s)) for s in sides]  # type: ignore[misc]


def _named(variables: Sequence[Variable], nodes: Callable[[Any], Any]) -> dict[str, Any]:
    return {
        v.name: list(map(nodes, v.symbols)) if v.shape else nodes(v.symbols[0]) for v in variables
    }


def _subdivided(nodes: Floats, parts: int) -> Floats:
    return np.interp(np.arange(parts * (len(nodes) - 1) + 1) / parts, np.arange(len(nodes)), nodes)


def _recounted(given: Any, count: int) -> Any:
    return np.linspace(given[0], given[-1], count) if isinstance(given, np.ndarray) else count


def _widened(nodes: Floats, quarters: tuple[int, int]) -> Floats:
    """Return the nodes with more beyond each end, at the end's spacing."""
    gaps = np.diff(nodes)[[0, -1]] if len(nodes) > 1 else np.ones(2)
    below, above = (np.arange(1, 1 + q * max(1, len(nodes) // 4)) for q in quarters)
    return np.concatenate([nodes[0] - gaps[0] * below[::-1], nodes, nodes[-1] + gaps[1] * above])
