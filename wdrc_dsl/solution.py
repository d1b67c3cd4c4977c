"""The solution that users hold: states go in by name, and results come out by name."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.display.summary import policy_table
from wdrc_dsl.errors import DataError, ModelError, SolveError
from wdrc_dsl.language.problem import by_name, describe
from wdrc_dsl.language.states import key_name, read_states
from wdrc_dsl.routes.answer import Answer, Report
from wdrc_dsl.routes.riccati.answer import RiccatiAnswer
from wdrc_dsl.tables import Row, Tabular

_MOST_ROWS = 12


class _NoClosedForm(ModelError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` works."""


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(Tabular):
    """The adversary's distribution at a state. An array of states adds leading axes.

    Attributes
    ----------
    atoms : ndarray, shape (k, d)
        Disturbance points, at most one more than there are samples.
    weights : ndarray, shape (k,)
        Their probabilities.
    multiplier : float
        The price of the set's budget, in cost per unit; zero where it has none.
    """

    atoms: Floats
    weights: Floats
    multiplier: Any
    _names: tuple[str, ...]
    _samples: frozenset[tuple[float, ...]] = frozenset()

    def _title(self) -> str:
        if self.weights.ndim > 1:
            return f"Worst cases at {self.weights.shape[:-1]} states"
        return f"Worst case with multiplier {self.multiplier:.6g}"

    def _header(self) -> Row:
        return ("weight", *self._names)

    def _rows(self) -> list[Row]:
        if self.weights.ndim > 1:
            return []
        rows: list[Row] = [(p, *atom) for p, atom in zip(self.weights, self.atoms, strict=True)]
        if len(rows) <= _MOST_ROWS:
            return rows
        first = sorted(rows, key=lambda row: row[1:] in self._samples)[: _MOST_ROWS - 1]
        return [*first, ("...",) * len(rows[0])]

    def _notes(self) -> tuple[str, ...]:
        cut = self.weights.ndim == 1 and len(self.weights) > _MOST_ROWS
        return (f"{len(self.weights)} atoms in all; those off the samples come first.",) * cut


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Tabular):
    """A value function with its policy and its adversary. `Model.solve` makes one.

    States go by name, as keywords or as one dict. Arrays broadcast, and a vector state uses the
    last axis. A state outside the domain raises a `DataError`.

    Attributes
    ----------
    report : Report
        How the solution was found, and how far to trust it.
    """

    _answer: Answer
    report: Report
    _stage: int = 0

    def value(self, states: Mapping[Any, Any] | None = None, /, **named: Any) -> Any:
        """Return the worst-case value at states, in the sign of the objective."""
        points, shape = self._points(states, named)
        return _plain(self._answer.values(points, self._stage).reshape(shape))

    def policy(self, states: Mapping[Any, Any] | None = None, /, **named: Any) -> dict[str, Any]:
        """Return the controls at states, by name. They are feasible between nodes too."""
        points, shape = self._points(states, named)
        controls, blocks = self._controls(points), self._answer.problem.controls
        parts = by_name(blocks, controls.reshape(*shape, controls.shape[1]))
        return {
            c.name: _plain(np.rint(parts[c.name]).astype(int) if c.integer else parts[c.name])
            for c in blocks
        }

    def worst_case(self, states: Mapping[Any, Any] | None = None, /, **named: Any) -> WorstCase:
        """Return the distribution that is worst for the policy at a state."""
        points, shape = self._points(states, named)
        problem = self._answer.problem
        worst = self._answer.worst_case(points, self._controls(points), self._stage)
        names = tuple(map(str, problem.w))
        if shape:
            arrays = worst.atoms, worst.weights, worst.multipliers
            atoms, weights, multipliers = (frozen(a.reshape(shape + a.shape[1:])) for a in arrays)
            return WorstCase(atoms, weights, multipliers, names)
        # Atom i came from sample i. List them as the user listed the samples, and merge repeats.
        noise, merged = problem.noise, dict[tuple[float, ...], float]()
        rank = {tuple(row): index for index, row in reversed(list(enumerate(noise.rows)))}
        order = sorted(range(len(noise.samples)), key=lambda i: rank[tuple(noise.samples[i])])
        for i in order + list(range(len(order), worst.weights.shape[1])):
            if worst.weights[0, i] > 1e-13 or (i < len(order) and not noise.transports):
                atom = tuple(worst.atoms[0, i])
                merged[atom] = merged.get(atom, 0.0) + worst.weights[0, i]
        atoms, weights = frozen(list(merged)), frozen(list(merged.values()))
        return WorstCase(atoms, weights, float(worst.multipliers[0]), names, frozenset(rank))

    def stage(self, t: int) -> Solution:
        """Return the solution at stage `t` of a finite horizon; the horizon itself has a value."""
        stages = self._answer.stages
        if stages is None:
            raise ModelError("an infinite horizon has no stages: the solution holds at all times.")
        if not (isinstance(t, numbers.Integral) and 0 <= t <= stages):
            raise DataError(f"the stage must be an integer from 0 to {stages}, not {t!r}.")
        return replace(self, _stage=int(t))

    @property
    def P(self) -> Floats:
        """Riccati route: the value's quadratic part is ``x @ P @ x``."""
        return frozen(self._riccati.closed_form(self._stage).value[:-1, :-1])

    @property
    def K(self) -> Floats:
        """Riccati route: the control is ``K @ x + offset``."""
        return frozen(self._riccati.closed_form(self._stage).gain[:, :-1])

    @property
    def offset(self) -> Floats:
        """Riccati route: the control at the origin."""
        return frozen(self._riccati.closed_form(self._stage).gain[:, -1])

    @property
    def critical_penalty(self) -> float:
        """Riccati route: at or below this penalty the adversary can make the cost infinite."""
        return self._riccati.critical_penalty

    @property
    def _riccati(self) -> RiccatiAnswer:
        if not isinstance(self._answer, RiccatiAnswer):
            raise _NoClosedForm(
                "P, K, offset and critical_penalty belong to the Riccati route, but this solution "
                f"is from {self.report.method}. Use value() and policy(); model.explain() says why."
            )
        return self._answer

    def _points(self, states: Any, named: dict[str, Any]) -> tuple[Floats, tuple[int, ...]]:
        if isinstance(states, Mapping):
            for name in named.keys() & map(key_name, states):
                raise DataError(f"the state '{name}' is given twice.")
            named = {**states, **named}
        given = named if states is None or isinstance(states, Mapping) else states
        points = read_states(self._answer.problem, given, self._answer.box)
        shape = points.shape[:-1]
        return points.reshape(int(np.prod(shape)), points.shape[-1]), shape

    def _controls(self, points: Floats) -> Floats:
        if self._stage == self._answer.stages:
            raise DataError(f"stage {self._stage} is the end of the horizon, and has no control.")
        controls = self._answer.controls(points, self._stage)
        for point in points[np.isnan(controls).any(axis=1)]:
            where = describe(self._answer.problem.coordinates, point)
            raise SolveError(f"no control keeps the constraints from {where}.")
        return controls

    def _title(self) -> str:
        report, stage = self.report, f" at stage {self._stage}" * bool(self._answer.stages)
        state = f"error bound {report.error_bound:.1e}" if report.converged else "NOT converged"
        return f"Solution of '{self._answer.problem.name}'{stage}: {report.method}, {state}"

    def _header(self) -> Row:
        return policy_table(self._answer, self._stage)[0]

    def _rows(self) -> list[Row]:
        return policy_table(self._answer, self._stage)[1]

    def _notes(self) -> tuple[str, ...]:
        return self.report.notes


def _plain(array: np.ndarray) -> Any:
    return array if array.ndim else array.item()
