"""Choose the route for a problem, and say why."""

from __future__ import annotations

from dataclasses import dataclass, replace

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.options import ITERATIONS, Options


@dataclass(frozen=True)
class Plan:
    """The options with every "auto" decided, the reasons, and the problem in the route's form."""

    options: Options
    reasons: tuple[str, ...]
    form: Discretisation


def choose(problem: Problem, options: Options) -> Plan:
    """Return the plan, or refuse a combination and name one that works."""
    method, why = _grid_method(problem, options)
    options = replace(options, method=method, backend="native")
    grid = Discretisation(
        problem, options.grid, "native", options.solver, options.outside or "clip"
    )
    return Plan(options, (why,), grid)


def _grid_method(problem: Problem, options: Options) -> tuple[str, str]:
    method = "modified_policy_iteration" if options.sweeps is not None else options.method
    if problem.horizon is not None:
        if method in ITERATIONS:
            raise ModelError(
                f"{method} needs an infinite horizon, but '{problem.name}' has "
                f"horizon={problem.horizon}. Use method='backward_induction'."
            )
        return "backward_induction", "The horizon is finite, so each stage is solved once."
    if method == "backward_induction":
        raise ModelError(
            f"backward_induction needs a horizon, but '{problem.name}' has none. "
            "Use method='policy_iteration', or declare Model(..., horizon=T)."
        )
    if method == "auto":
        return "policy_iteration", "Policy iteration needs the fewest searches over the controls."
    return method, f"The method {method} was asked for."
