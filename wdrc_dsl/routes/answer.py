"""What every route returns: an `Answer` on flat arrays, and a `Report`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.errors import DataError, SolveError
from wdrc_dsl.language.problem import Noise, Problem, describe
from wdrc_dsl.tables import Tabular


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """How a solution was found, and how far to trust it.

    Attributes
    ----------
    method, backend : str
        The route taken.
    converged : bool
        False if the iteration stopped at its cap.
    iterations : int
        Bellman sweeps, or stages.
    residuals : tuple of float
        The largest change of the value in each iteration.
    error_bound : float
        A bound on the iteration error at the nodes. It leaves out the error of the grids.
    outside_probability : float
        The largest one-step probability of leaving the domain, nominal or worst-case.
    seconds : float
        Wall time.
    inner_maximum : {"exact", "grid", "local"}
        The worst case is over the whole support, exact over candidate points, or a local search.
    infeasible_states : int
        Nodes whose value is infinitely bad.
    violation : float or None
        Pyomo back end: the largest violation that the exchange method left.
    spectral_radius, worst_case_spectral_radius : float or None
        Riccati route: of the closed loop without and with the adversary.
    penalty : float or None
        Riccati route: the penalty used, which for a ball is the one that was chosen.
    notes : tuple of str
        Every approximation and warning that applies.
    """

    method: str
    backend: str
    converged: bool = True
    iterations: int = 1
    residuals: tuple[float, ...] = ()
    error_bound: float = 0.0
    outside_probability: float = 0.0
    seconds: float = 0.0
    inner_maximum: str = "exact"
    infeasible_states: int = 0
    violation: float | None = None
    spectral_radius: float | None = None
    worst_case_spectral_radius: float | None = None
    penalty: float | None = None
    notes: tuple[str, ...] = ()

    def _rows(self) -> list[tuple[object, ...]]:
        shown = {**vars(self), "infeasible_states": self.infeasible_states or None}
        del shown["residuals"], shown["notes"]
        return [
            (name.replace("_", " "), f"{value:.3g}" if isinstance(value, float) else value)
            for name, value in shown.items()
            if value is not None
        ]

    def _notes(self) -> tuple[str, ...]:
        return self.notes


@dataclass(frozen=True)
class Distributions:
    """A distribution at each of S states: atoms (S, k, d), weights (S, k), multipliers (S,)."""

    atoms: Floats
    weights: Floats
    multipliers: Floats

    @classmethod
    def nominal(cls, noise: Noise, count: int) -> Distributions:
        """Return the samples' own distribution at `count` states."""
        return cls(
            np.broadcast_to(noise.samples, (count, *noise.samples.shape)),
            np.broadcast_to(noise.weights, (count, len(noise.weights))),
            np.zeros(count),
        )

    @classmethod
    def join(cls, parts: Sequence[Distributions]) -> Distributions:
        """Return the parts as one, padded with atoms of no weight."""
        size = max(part.weights.shape[1] for part in parts)
        gaps = [((0, 0), (0, size - part.weights.shape[1])) for part in parts]
        pairs = list(zip(parts, gaps, strict=True))
        return cls(
            np.concatenate([np.pad(part.atoms, (*gap, (0, 0)), "edge") for part, gap in pairs]),
            np.concatenate([np.pad(part.weights, gap) for part, gap in pairs]),
            np.concatenate([part.multipliers for part in parts]),
        )

    def __getitem__(self, rows: slice | np.ndarray) -> Distributions:
        return Distributions(self.atoms[rows], self.weights[rows], self.multipliers[rows])


class ClosedForm(NamedTuple):
    """With ``z = (x, 1)``: the value ``z @ value @ z`` in the user's sign, and ``u = gain @ z``."""

    value: Floats
    gain: Floats


class Policy(Protocol):
    """A feedback law."""

    def controls(self, points: Floats, stage: int) -> Floats:
        """Return the (S, m) controls, with NaN where there is none."""


@dataclass(frozen=True, eq=False)
class ExpressionPolicy:
    """A policy with one expression for each entry of the controls."""

    problem: Problem
    expressions: tuple[sympy.Expr, ...]

    def controls(self, points: Floats, stage: int) -> Floats:
        return stage_function(self.problem, self.expressions, stage)(points)


class Answer(ABC):
    """A solved problem. Stages count from 0, and a stationary answer ignores them."""

    problem: Problem

    @property
    @abstractmethod
    def stage_count(self) -> int | None:
        """The number of stages, or None if the answer is stationary."""

    @property
    @abstractmethod
    def box(self) -> Floats:
        """The (2, n) ends of the region of `problem.x` where the answer holds."""

    @abstractmethod
    def values(self, points: Floats, stage: int) -> Floats:
        """Return the (S,) values, in the user's sign."""

    @abstractmethod
    def controls(self, points: Floats, stage: int) -> Floats:
        """Return the (S, m) controls, with NaN where none keeps the constraints."""

    @abstractmethod
    def worst_case(self, points: Floats, controls: Floats, stage: int) -> Distributions:
        """Return the adversary's best response to the controls."""

    def feasible_controls(self, points: Floats, stage: int) -> Floats:
        """Return the controls, or raise at a state that has none."""
        if stage == self.stage_count:
            raise DataError(f"stage {stage} is the end of the horizon, and has no control.")
        controls = self.controls(points, stage)
        for point in points[np.isnan(controls).any(axis=1)]:
            where = describe(self.problem.coordinates, point)
            raise SolveError(f"no control keeps the constraints from {where}.")
        return controls

    def time(self, stage: int) -> int:
        """Return the value of `problem.time` at a stage."""
        return stage

    def outcomes(self, stage: int) -> Callable[[Floats, Floats, Floats], Floats]:
        """Return the next states and stage term as a function of (points, controls, noise)."""
        problem = self.problem
        return stage_function(problem, [*problem.dynamics, problem.stage_term], self.time(stage))

    def closed_form(self, stage: int) -> ClosedForm | None:
        """Return a stage's matrices, if its value is quadratic."""
        return None

    def settings(self) -> Mapping[str, Any]:
        """Return the options that reproduce this answer's discretisation."""
        return {}


@dataclass(frozen=True)
class ValueAtStage:
    """One stage of an answer, used as a value function."""

    answer: Answer
    stage: int


#: A value function as the user gives it, in the user's sign.
Value: TypeAlias = ValueAtStage | sympy.Expr
