"""A problem as plain data. Reading it back declares it anew, so every check runs again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import SolveError
from wdrc_dsl.files.expressions import ExpressionWriter, read_expressions
from wdrc_dsl.language import ambiguity as sets
from wdrc_dsl.language.declaration import Declaration
from wdrc_dsl.language.noise import Distance
from wdrc_dsl.language.problem import Problem, flatten
from wdrc_dsl.language.symbols import make_symbols
from wdrc_dsl.language.vector import entries

_ROLES = ("state", "control", "disturbance")


class _AbsentSet(sets.AmbiguitySet):
    """Stands for a user's own set, whose code a file cannot hold."""

    def reweight(self, losses: Floats, weights: Floats) -> Floats:
        raise SolveError(
            "this loaded solution came from an ambiguity set of your own, whose code is not saved. "
            "It has values everywhere and controls at the nodes. For more, solve "
            "solution.model.with_ambiguity(your_set) again."
        )


@dataclass(frozen=True)
class _StoredMetric:
    distance: Distance

    def __call__(self, a: Any, b: Any) -> sympy.Expr:
        own = self.distance.first + self.distance.second
        return self.distance.expression.xreplace(
            dict(zip(own, [*entries(a).flat, *entries(b).flat], strict=True))
        )


_SETS = {
    kind._saved_as: kind
    for kind in (
        sets.Empirical, sets.WassersteinBall, sets.WassersteinPenalty, sets.KLBall,
        sets.TotalVariationBall, sets.CVaR, _AbsentSet,
    )
}  # fmt: skip


def write_problem(problem: Problem, extras: Sequence[sympy.Expr]) -> dict[str, Any]:
    """Return the problem's record, with further expressions in its symbols."""
    noise, variables = problem.noise, (problem.states, problem.controls, problem.disturbances)
    symbols = [
        problem.time,
        *flatten(sum(variables, ())),
        *flatten(problem.chains + problem.parameters),
    ]
    metric = noise.metric
    symbols += metric.first + metric.second if isinstance(metric, Distance) else ()
    write = ExpressionWriter({symbol: index for index, symbol in enumerate(symbols)})
    record: dict[str, Any] = {
        "name": problem.name,
        "discount": problem.discount,
        "horizon": problem.horizon,
        "chains": [[c.name, c.values, c.transition] for c in problem.chains],
        "parameters": [[p.name, p.value] for p in problem.parameters],
        "dynamics": list(map(write, problem.dynamics)),
        "objective": [problem.sign, write(problem.stage_term), write(problem.terminal)],
        "constraints": [write(constraint.source) for constraint in problem.constraints],
        "extras": list(map(write, extras)),
        "expressions": write.nodes,
    }
    for role, group in zip(_ROLES, variables, strict=True):
        record[role] = [
            [v.name, bool(v.shape), v.integer, list(map(write, v.lower)), list(map(write, v.upper))]
            for v in group
        ]
    record["ambiguity"] = problem.ambiguity and {
        "kind": problem.ambiguity._saved_as,
        "samples": noise.rows,
        "weights": problem.ambiguity.weights,
        "size": write(sympy.S(problem.ambiguity._size())),
        "p": noise.p,
        "metric": metric if isinstance(metric, str) else write(metric.expression),
    }
    return record


def read_problem(record: Mapping[str, Any]) -> tuple[Declaration, list[sympy.Expr]]:
    """Return the declaration of a record, and its further expressions."""
    declared = Declaration(str(record["name"]), record["discount"], record["horizon"])
    for role in _ROLES:
        for name, vector, integer, lower, _ in record[role]:
            declared.add_variable(role, name, len(lower) if vector else None, None, integer)
    for chain in record["chains"]:
        declared.add_chain(*chain)
    for parameter in record["parameters"]:
        declared.add_parameter(*parameter)
    size = len(flatten(declared.disturbances))
    first, second = (make_symbols(name, (size,), "stored metric") for name in "ab")
    blocks = (
        declared.states
        + declared.controls
        + declared.disturbances
        + declared.chains
        + declared.parameters
    )
    built = read_expressions(
        record["expressions"], [declared.time, *flatten(blocks), *first, *second]
    )

    def read(indices: Sequence[int]) -> tuple[Any, ...]:
        return tuple(built[index] for index in indices)

    for role in _ROLES:
        pairs = zip(getattr(declared, role + "s"), record[role], strict=True)
        ranged = tuple(replace(v, lower=read(own[3]), upper=read(own[4])) for v, own in pairs)
        setattr(declared, role + "s", ranged)
    declared.rules = tuple(zip(flatten(declared.states), read(record["dynamics"]), strict=True))
    sign, *terms = record["objective"]
    stage, terminal = read(terms)
    declared.add_objective(
        {1: 1, -1: -1}[sign], stage, None if declared.horizon is None else terminal
    )
    declared.add_relations(read(record["constraints"]))
    if own := record["ambiguity"]:
        kind, metric = _SETS[own["kind"]], own["metric"]
        settings = {kind._size_name: built[own["size"]]} if kind._size_name else {}
        if issubclass(kind, sets.Transport):
            metric = (
                metric
                if isinstance(metric, str)
                else _StoredMetric(Distance(first, second, built[metric]))
            )
            settings |= {"p": own["p"], "metric": metric}
        declared.ambiguity = kind(own["samples"], **settings)._with(own["samples"], own["weights"])
    return declared, list(read(record["extras"]))
