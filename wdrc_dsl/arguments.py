"""Translate what users pass to a model's methods into the routes' own terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import sympy

from wdrc_dsl.errors import ModelError, raise_together
from wdrc_dsl.language.declaration import Declaration, scalar, spread
from wdrc_dsl.language.freeze import misuse
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.language.states import key_name, read_state
from wdrc_dsl.routes.answer import ExpressionPolicy, Policy, Value, ValueAtStage
from wdrc_dsl.routes.borrowed import borrow, columns
from wdrc_dsl.routes.options import Options
from wdrc_dsl.solution import Solution


def read_options(declared: Declaration, problem: Problem, given: Mapping[str, Any]) -> Options:
    """Return checked options; None stands for the default."""
    known = [field.name for field in fields(Options)]
    for name in given.keys() - known:
        raise ModelError(f"unknown option '{name}'. The options are: {', '.join(known)}.")
    options = {name: value for name, value in given.items() if value is not None}
    if "grid" in options:
        if not isinstance(options["grid"], Mapping):
            raise ModelError("grid must be a dict from names to node counts or arrays of nodes.")
        options["grid"] = {key_name(key): nodes for key, nodes in options["grid"].items()}
    if "initial" in options:
        options["initial"] = read_value(declared, problem, options["initial"])
    if "at" in options:
        options["at"] = read_state(problem, options["at"])
    return Options(**options)


def read_value(declared: Declaration, problem: Problem, value: Any) -> Value:
    """Return a value function from a solution, an expression in the states, or a number."""
    if isinstance(value, Solution):
        return ValueAtStage(borrow(value._answer, problem), value._stage)
    expression = scalar(value)
    _check(declared, problem, {"the value": expression})
    return expression


def read_policy(declared: Declaration, problem: Problem, policy: Any) -> Policy:
    """Return a policy from a solution, or from a dict of expressions by control."""
    if isinstance(policy, Solution):
        answer, stage = policy._answer, policy._stage
        columns(answer.problem.controls, problem.controls)
        stationary = problem.horizon is None or stage > 0 or answer.stage_count == 1
        if stage == answer.stage_count:
            raise ModelError(f"stage {stage} is the end of the horizon, and has no policy.")
        if (
            not stationary
            and answer.stage_count is not None
            and answer.stage_count < (problem.horizon or 0)
        ):
            raise ModelError(
                f"the policy has {answer.stage_count} stages, but the horizon is {problem.horizon}."
            )
        return borrow(answer, problem, stage if stationary else None)
    if not isinstance(policy, Mapping):
        raise ModelError("a policy is a Solution, or a dict from each control to an expression.")
    rules: dict[sympy.Basic, sympy.Expr] = {}
    for key, rule in policy.items():
        targets = declared.resolve(key)
        rules |= zip(targets, spread(rule, len(targets)), strict=True)
    mistakes = [f"the policy gives no rule for '{u}'." for u in problem.u if u not in rules]
    mistakes += [
        f"'{key}' is not a control of this model." for key in rules.keys() - set(problem.u)
    ]
    raise_together(problem.name, mistakes)
    for count, symbol in enumerate(problem.u):  # as in bounds, a rule may use earlier controls
        used = {u: rules[u] for u in rules[symbol].free_symbols & set(problem.u[:count])}
        rules[symbol] = rules[symbol].xreplace(used)
    _check(declared, problem, {f"the policy for '{u}'": rules[u] for u in problem.u})
    return ExpressionPolicy(problem, tuple(rules[symbol] for symbol in problem.u))


def _check(declared: Declaration, problem: Problem, expressions: Mapping[str, sympy.Expr]) -> None:
    allowed = {*problem.coordinates, *problem.parameter_values}
    allowed |= set() if problem.horizon is None else {problem.time}
    found = [m for where, e in expressions.items() for m in misuse(declared, where, e, allowed)]
    raise_together(problem.name, found)
