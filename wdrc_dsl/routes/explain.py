"""The text of `Model.explain`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from wdrc_dsl.errors import WdrcError
from wdrc_dsl.language.problem import Block, Problem
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.plan import Plan
from wdrc_dsl.routes.riccati.solve import BALL_NOTE
from wdrc_dsl.routes.riccati.structure import all_obstacles

_MOST_OBSTACLES = 5
_INNER = {
    "exact": "exact over the whole ambiguity set",
    "grid": "exact over those points, which approximate the support",
    "local": "refined by the exchange method, to a local maximum",
}


class Explanation(str):
    """Text that shows itself without quotes at a prompt."""

    __repr__ = str.__str__


def explain(problem: Problem, plan: Plan) -> Explanation:
    """Return the route, the reasons for it, and the problem's size."""
    sense = "minimize" if problem.sign > 0 else "maximize"
    horizon = "infinite horizon" if problem.horizon is None else f"horizon {problem.horizon}"
    lines = [
        f"Model '{problem.name}': {sense}, {horizon}, discount {problem.discount:g}",
        f"  states: {_listed(problem.states + problem.chains)}",
        f"  controls: {_listed(problem.controls)}",
        f"  disturbances: {_listed(problem.disturbances)}",
        f"  ambiguity: {problem.resolved_ambiguity or 'none'}",
        f"Route: {plan.options.method}, {plan.options.backend} back end",
    ]
    reasons = list(plan.reasons)
    if plan.obstacle:
        obstacles = list(dict.fromkeys([*all_obstacles(problem), plan.obstacle]))
        more = f"; and {len(obstacles) - _MOST_OBSTACLES} more" * (len(obstacles) > _MOST_OBSTACLES)
        reasons.insert(0, f"Not linear-quadratic: {'; '.join(obstacles[:_MOST_OBSTACLES])}{more}.")
    if isinstance(plan.form, Discretisation):
        try:
            sizes = ["Size:", *(f"  {line}" for line in _sizes(plan.form))]
        except WdrcError as error:
            sizes = ["Not ready to solve:", f"  {error}"]
    else:
        reasons += [BALL_NOTE] * (problem.noise.kind == "ball" and problem.noise.transports)
        counts = len(problem.x), len(problem.u), len(problem.w)
        sizes = ["Size:", "  states: {}, controls: {}, disturbances: {}".format(*counts)]
    lines += [*(f"  {reason}" for reason in reasons), *sizes]
    return Explanation("\n".join(lines))


def _listed(blocks: Sequence[Block]) -> str:
    return ", ".join(b.name + f" ({len(b.symbols)})" * bool(b.shape) for b in blocks) or "none"


def _sizes(grid: Discretisation) -> Iterator[str]:
    mesh, problem = grid.mesh, grid.problem
    yield f"{mesh.size:,} state nodes" + f" ({' x '.join(map(str, mesh.shape))})" * (
        len(mesh.shape) > 1
    )
    if grid.backend == "native":
        if not all(symbol.is_integer for symbol in problem.u):
            yield f"{math.prod(map(len, grid.scans)):,} controls scanned at each, then refined"
        if any(symbol.is_integer for symbol in problem.u):
            yield "every feasible value of the integer controls tried"
        if problem.w:
            yield f"{len(grid.candidates.points):,} disturbance points"
            yield f"worst case {_INNER[grid.inner_maximum]}"
