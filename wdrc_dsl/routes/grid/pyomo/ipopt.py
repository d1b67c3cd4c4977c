"""Solve a smooth Pyomo model with Ipopt, through cyipopt."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import SolveError
from wdrc_dsl.routes.grid.pyomo.solvers import INFEASIBLE, UNBOUNDED, Direct, Failure, Optimum

_IPOPT_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-8, "bound_relax_factor": 0.0}
#: A first try that stays near the start, then others that roam more freely.
_IPOPT_TRIES: list[dict[str, Any]] = [
    {"mu_strategy": "adaptive", "bound_push": 1e-3, "slack_bound_push": 1e-3, "max_iter": 60},
    {"mu_init": 1e-5, "bound_push": 1e-4, "slack_bound_push": 1e-4, "max_iter": 100},
    {"tol": 1e-6, "acceptable_tol": 1e-4, "bound_relax_factor": 1e-9, "max_iter": 500},
    {"tol": 1e-5, "hessian_approximation": "limited-memory", "max_iter": 1000},
]


class Ipopt(Direct):
    """For smooth programs; the optimum is local. `definitions` are the `Builder`'s."""

    def __init__(
        self, model: Any, variables: Sequence[Any], rows: Sequence[Any], definitions: Sequence[Any]
    ) -> None:
        try:
            import cyipopt
        except ImportError:
            raise SolveError(
                "this step is not a linear or convex quadratic program, so it needs Ipopt. From "
                'the project\'s folder run: pip install ".[ipopt]" (or: conda install -c '
                "conda-forge cyipopt). Or use backend='native'."
            ) from None
        super().__init__(model, variables, rows)
        self._problem = cyipopt.Problem
        held, holding, senses = zip(*definitions, strict=True)
        self._held, self._holding, self._senses = (
            self._indices(held),
            self._indices(holding),
            np.array(senses),
        )

    def solve(self, start: Floats | None = None) -> Optimum:
        numeric = self._numeric
        numeric.refresh()
        lower, upper = numeric.bounds()
        if (lower > upper).any():
            raise Failure(INFEASIBLE)
        callbacks = SimpleNamespace(
            objective=lambda x: numeric.values(x)[0],
            constraints=lambda x: numeric.values(x)[1:],
            gradient=lambda x: _finite(numeric.slopes(x)[0]),
            jacobian=lambda x: _finite(numeric.slopes(x)[1]),
            hessian=lambda *arguments: _finite(numeric.hessian(*arguments)),
            jacobianstructure=lambda: numeric.jacobian_places,
            hessianstructure=lambda: numeric.hessian_places,
        )
        floor, x = np.where(numeric.equalities, 0.0, -np.inf), self._completed(start)
        for options in _IPOPT_TRIES:
            problem = self._problem(
                len(x), len(floor), callbacks, lower, upper, floor, np.zeros(len(floor))
            )
            for name, value in (_IPOPT_OPTIONS | options).items():
                problem.add_option(name, value)
            found, info = problem.solve(x)
            if info["status"] in (0, 1):
                return Optimum(info["obj_val"], found[self._columns], info["mult_g"][self._wanted])
            if info["status"] == 4 or info["obj_val"] < -1e12:  # costs are scaled to about 1
                raise Failure(UNBOUNDED)
        message = f"Ipopt stopped with '{info['status_msg'].decode()}'"
        raise Failure(INFEASIBLE if info["status"] == 2 else message)

    def _completed(self, start: Floats | None) -> Floats:
        """Return a point at which every auxiliary variable just meets its rows."""
        x = np.zeros(len(self._numeric.variables))
        x[self._columns] = 0 if start is None else start
        for _ in range(6):  # each pass settles one more level of nesting
            gaps = np.nan_to_num(self._numeric.values(x)[1:][self._holding], posinf=0, neginf=0)
            widest = np.full(len(x), -np.inf)
            np.maximum.at(widest, self._held, gaps)
            x[self._held] += self._senses * widest[self._held]
        return x


def _finite(derivatives: Floats) -> Floats:
    # A root's slope is infinite at a bound, and Ipopt's linear solver does not survive that.
    finite = np.isfinite(derivatives).all()
    return derivatives if finite else np.nan_to_num(derivatives, posinf=1e12, neginf=-1e12)
