"""Policies: what a route needs of a feedback law, and the law that expressions give."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.functions import Function, checked_stage_function
from wdrc_dsl.language.problem import Problem, describe


class Policy(Protocol):
    """A feedback law."""

    def controls(self, points: Floats, stage: int) -> Floats:
        """Return the (S, m) controls, with NaN where there is none."""

    def recourse(
        self, points: Floats, controls: Floats, disturbances: Floats, stage: int
    ) -> Floats:
        """Return the (S, r) recourse for each row of the arguments, or NaN where there is none."""


@dataclass(frozen=True, eq=False)
class ExpressionPolicy:
    """A policy with one expression for each entry of the controls, and then of the recourse."""

    problem: Problem
    expressions: tuple[sympy.Expr, ...]

    def controls(self, points: Floats, stage: int) -> Floats:
        rules = self.expressions[: len(self.problem.u)]
        return checked_stage_function(self.problem, rules, stage)(points)

    def recourse(
        self, points: Floats, controls: Floats, disturbances: Floats, stage: int
    ) -> Floats:
        return _recourse_function(self, stage)(points, controls, disturbances)


@lru_cache(maxsize=1)
def _recourse_function(policy: ExpressionPolicy, stage: int) -> Function:
    """Return a policy's rules for the recourse. A sweep asks for them at every node."""
    rules = policy.expressions[len(policy.problem.u) :]
    return checked_stage_function(policy.problem, rules, stage)


def recourse_policy(problem: Problem, policy: Policy | None) -> Policy | None:
    """Return the policy if it decides the recourse too, and None if the best one is to be found."""
    if isinstance(policy, ExpressionPolicy) and len(policy.expressions) == len(problem.u):
        return None
    return policy if problem.r else None


def no_recourse_message(
    problem: Problem,
    point: Floats,
    control: Floats,
    disturbance: Floats,
    time: int,
    whose: str = "",
) -> str:
    """Return the clause which says where no recourse is feasible."""
    names = whose or ", ".join(f"'{variable.name}'" for variable in problem.recourse)
    where = [describe(problem.coordinates, point)] if problem.coordinates else []
    if problem.horizon is not None:
        where.append(f"t = {time}")
    if problem.u or problem.w:
        where.append(describe(problem.u + problem.w, [*control, *disturbance]))
    clause = f"no recourse {names} keeps the bounds and constraints"
    return f"{clause} at {', '.join(where)}" if where else clause
