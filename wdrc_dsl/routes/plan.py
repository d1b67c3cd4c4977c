"""Choose the route for a problem, and say why."""

from __future__ import annotations

from dataclasses import dataclass, replace

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.noise import require_in_support
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Policy, Value, ValueAtStage
from wdrc_dsl.routes.grid.backends import choose_backend
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.options import ITERATIONS, Options
from wdrc_dsl.routes.riccati.structure import LinearQuadratic, Obstacle, read_structure


@dataclass(frozen=True)
class Plan:
    """The options with every "auto" decided, the reasons, and the problem in the route's form.

    The work covers `times` and then the value `last`, or goes on for ever if `times` is None.
    """

    options: Options
    reasons: tuple[str, ...]
    form: Discretisation | LinearQuadratic
    times: range | None
    last: Value
    obstacle: str | None = None


def choose(
    problem: Problem, options: Options, policy: Policy | None = None, value: Value | None = None
) -> Plan:
    """Return the plan, or refuse a combination and name one that works."""
    if policy is None:
        require_in_support(problem.noise.rows, problem.disturbances, problem.support)
    times = None if problem.horizon is None else range(problem.horizon)
    if value is not None:
        now = step_time(problem, value)
        times = range(now, now + 1)
    last, obstacle = problem.terminal if value is None else value, None
    on_grid = options.backend == "pyomo" or options.solver or options.sweeps is not None
    if options.method == "riccati" and on_grid:
        raise ModelError("the Riccati route needs no back end. Use method='auto' with Pyomo.")
    if options.method in ("auto", "riccati") and not on_grid:
        try:
            form = read_structure(problem, times, policy, last)
        except Obstacle as found:
            obstacle = str(found)
        else:
            why = "The model is linear-quadratic, so it is solved in closed form, without a grid."
            options = replace(options, method="riccati", backend="native")
            return Plan(options, (why,), form, times, last)
    if options.method == "riccati":
        raise ModelError(
            f"'{problem.name}' is not linear-quadratic: {obstacle}. Use method='auto', which "
            "takes the grid route."
        )
    method, why = _grid_method(problem, options)
    backend, because = choose_backend(problem, options, searching=policy is None)
    options = replace(options, method=method, backend=backend)
    grid = Discretisation(problem, options.grid, backend, options.solver, options.outside or "clip")
    return Plan(options, (why, because), grid, times, last, obstacle)


def step_time(problem: Problem, value: Value) -> int:
    """Return the time of the step that precedes a value: the last one, for an expression."""
    if problem.horizon is None:
        return 0
    if not isinstance(value, ValueAtStage) or value.answer.problem.horizon is None:
        return problem.horizon - 1
    now = value.answer.time(value.stage) - 1
    if now < 0 and problem.varies_in_time:
        raise ModelError(
            "the given value belongs to stage 0, and no stage comes before it. "
            "Pass solution.stage(t + 1) for the step of stage t."
        )
    return max(now, 0)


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
