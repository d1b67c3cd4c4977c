"""Decide whether a problem is linear-quadratic, and read its matrices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.quadratic import DegreeError, Polynomials
from wdrc_dsl.language.noise import Distance
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import ExpressionPolicy, Policy, Strategy, Value, ValueAtStage

_LONGEST_TERM = 120


class Obstacle(Exception):
    """Why the Riccati route does not apply."""


@dataclass(frozen=True, eq=False)
class StageMatrices:
    """With ``z = (x, u, w, 1)``: the next state ``dynamics @ z`` and the cost ``z @ cost @ z``."""

    dynamics: Floats
    cost: Floats
    controls: int

    @cached_property
    def blocks(self) -> tuple[slice, slice, slice]:
        """The places of x, u and w in z."""
        n = len(self.dynamics)
        return slice(0, n), slice(n, n + self.controls), slice(n + self.controls, -1)

    def closed(self, gain: Floats) -> StageMatrices:
        """Return the stage without controls that ``u = gain @ (x, 1)`` leaves."""
        x, u, _ = self.blocks
        embedding = np.delete(np.eye(len(self.cost)), u, axis=1)
        embedding[u, x], embedding[u, -1] = gain[:, :-1], gain[:, -1]
        return StageMatrices(self.dynamics @ embedding, embedding.T @ self.cost @ embedding, 0)


@dataclass(frozen=True, eq=False)
class LinearQuadratic:
    """The stages at `times`, and the cost ``(x, 1) @ last @ (x, 1)`` after them.

    Without `last` the one stage repeats for ever. With `gains` the policy is fixed. Transport by
    ``d`` costs ``d @ metric @ d``.
    """

    problem: Problem
    times: range
    stages: tuple[StageMatrices, ...]
    last: Floats | None
    gains: tuple[Floats, ...] | None
    metric: Floats


def read_structure(
    problem: Problem, times: range | None, policy: Policy | None, last: Value
) -> LinearQuadratic:
    """Return the matrices over `times`, or for ever; raise the first `Obstacle` if there is one."""
    for obstacle in _declared_obstacles(problem):
        raise Obstacle(obstacle)
    span = times or range(1)
    stages = [_stage(problem, time) for time in (span if problem.varies_in_time else span[:1])]
    return LinearQuadratic(
        problem,
        span,
        tuple(stages * (len(span) // len(stages))),
        _value(problem, last, span[-1] + 1) if times else None,
        None if policy is None else tuple(_gain(problem, policy, time) for time in span),
        _metric(problem),
    )


def all_obstacles(problem: Problem) -> list[str]:
    """Return the terms, then the declarations, that keep a model off the Riccati route."""
    found = []
    for time in problem.distinct_times:
        reader = Polynomials(problem.coordinates + problem.u + problem.w, problem.constants(time))
        parts = [*zip(problem.dynamics, problem.x, strict=True), (problem.stage_term, None)]
        for expression, state in parts:
            try:
                _read(reader, expression, state)
            except Obstacle as obstacle:
                found.append(str(obstacle))
        if found:
            break
    return found + list(_declared_obstacles(problem))


def _declared_obstacles(problem: Problem) -> Iterator[str]:
    noise = problem.noise
    for symbol, (low, high) in zip(problem.u, problem.bounds, strict=True):
        if not (low.is_infinite and high.is_infinite):
            yield f"the control '{symbol}' has the bounds ({low}, {high})"
    for constraint in problem.constraints:
        yield f"there is the constraint {constraint.source}"
    for chain in problem.chains:
        yield f"'{chain.name}' is a Markov state"
    for variable in problem.states + problem.controls + problem.disturbances * noise.transports:
        if variable.integer:
            yield f"'{variable.name}' is an integer"
    if not (noise.nominal or noise.transports):
        yield f"the ambiguity set is a {type(problem.ambiguity).__name__}"
    if noise.transports:
        for symbol, (low, high) in zip(problem.w, problem.support.T, strict=True):
            if np.isfinite([low, high]).any():
                yield f"the disturbance '{symbol}' has the bounded support ({low:g}, {high:g})"
        if noise.p != 2:
            yield f"the order is p = {noise.p:g}, not 2"
        try:
            _metric(problem)
        except Obstacle as obstacle:
            yield str(obstacle)


def _read(reader: Polynomials, expression: sympy.Expr, place: sympy.Symbol | str | None) -> Floats:
    """Return the row of the rule for the symbol `place`, or else the matrix of a cost."""
    rule = isinstance(place, sympy.Symbol)
    try:
        return reader.affine(expression) if rule else reader.quadratic(expression)
    except DegreeError as error:
        where = f"the rule for '{place}'" if rule else place or "the objective"
        raise Obstacle(
            f"the term {_short(error.term)} in {where} is not {'affine' if rule else 'quadratic'}"
        ) from None


def _short(term: sympy.Basic) -> str:
    text = str(term)
    return text if len(text) <= _LONGEST_TERM else text[:_LONGEST_TERM] + "..."


def _stage(problem: Problem, time: int) -> StageMatrices:
    reader = Polynomials(problem.x + problem.u + problem.w, problem.constants(time))
    rows = [_read(reader, rule, x) for x, rule in zip(problem.x, problem.dynamics, strict=True)]
    cost = problem.sign * _read(reader, problem.stage_term, None)
    return StageMatrices(np.reshape(rows, (len(rows), len(cost))), cost, len(problem.u))


def _value(problem: Problem, value: Value, time: int) -> Floats:
    if not isinstance(value, ValueAtStage):
        reader = Polynomials(problem.x, problem.constants(time))
        return problem.sign * _read(reader, value, "the terminal or given value")
    form = value.answer.closed_form(value.stage)
    if form is None:
        raise Obstacle("the given value is a table on a grid")
    return problem.sign * form.value


def _gain(problem: Problem, policy: Policy, time: int) -> Floats:
    if isinstance(policy, ExpressionPolicy):
        reader = Polynomials(problem.x, problem.constants(time))
        rows = [_read(reader, e, u) for u, e in zip(problem.u, policy.expressions, strict=True)]
        return np.reshape(rows, (len(rows), len(problem.x) + 1))
    form = policy.closed_form(time) if isinstance(policy, Strategy) else None
    if form is None:
        raise Obstacle("the given policy is a table on a grid")
    return form.gain


def _metric(problem: Problem) -> Floats:
    metric, size = problem.noise.metric, len(problem.w)
    if not isinstance(metric, Distance):
        if metric != "euclidean" and size > 1 and problem.noise.transports:
            raise Obstacle(f"the metric is {metric}, not euclidean")
        return np.eye(size)
    try:
        reader = Polynomials(metric.first + metric.second, problem.parameter_values)
        matrix = reader.quadratic(metric.expression**2)
        form, difference = matrix[:size, :size], np.eye(size, 2 * size + 1)
        difference -= np.eye(size, 2 * size + 1, size)
        fits = np.allclose(matrix, difference.T @ form @ difference, 0, 1e-13 * abs(form).max())
        # A signed difference has the right square, but is no distance.
        signed = metric.expression.is_polynomial(*metric.first, *metric.second)
        if fits and not signed and np.linalg.eigvalsh(form)[0] > 0:
            return form
    except DegreeError:
        pass
    if problem.noise.transports:
        raise Obstacle(
            f"the metric {_short(metric.expression)} is not the root of a quadratic form"
        )
    return np.eye(size)
