"""The list of routes, and the choice among them. No other module names a route."""

from __future__ import annotations

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.resolution import require_samples_in_support
from wdrc_dsl.routes import grid, riccati
from wdrc_dsl.routes.route import Route
from wdrc_dsl.routes.task import Task

#: In the order that method="auto" tries them.
ROUTES: list[type[Route]] = [
    riccati.RiccatiRoute,
    grid.GridRoute,
]


def methods() -> tuple[str, ...]:
    """Return the values that the option `method` can take."""
    return ("auto", *(method for route in ROUTES for method in route.methods))


def choose(task: Task) -> tuple[Route, list[Route]]:
    """Return the first route without an obstacle, and those that were passed over before it."""
    problem, method = task.problem, task.options.method
    if method not in methods():
        raise ModelError(f"method must be one of {methods()}, not {method!r}.")
    if task.policy is None:
        require_samples_in_support(problem)
    passed_over: list[Route] = []
    for kind in ROUTES:
        route = kind(task)
        if route.suits_options():
            if route.obstacle() is None:
                return route, passed_over
            passed_over.append(route)
    refused = passed_over[-1]
    raise ModelError(
        f"'{problem.name}' is not {refused.requirement}: {refused.obstacle()}. Use method='auto', "
        "which takes the grid route."
    )
