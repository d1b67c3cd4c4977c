"""Solve a smooth Pyomo model with Ipopt, through cyipopt."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.errors import SolveError
from wdrc_dsl.routes.grid.pyomo.numeric import NumericModel
from wdrc_dsl.routes.grid.pyomo.scaling import Roles, ScaledModel
from wdrc_dsl.routes.grid.pyomo.solvers import UNBOUNDED, ScaledOptimum, Solver, SolverFailure

_COMMON_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-8, "bound_relax_factor": 0.0}
#: The first attempt stays near the start. Later ones move more freely, and ask for less accuracy.
_ATTEMPTS: list[dict[str, object]] = [
    {"mu_strategy": "adaptive", "bound_push": 1e-3, "slack_bound_push": 1e-3, "max_iter": 60},
    {"mu_init": 1e-5, "bound_push": 1e-4, "slack_bound_push": 1e-4, "max_iter": 100},
    {"tol": 1e-6, "acceptable_tol": 1e-4, "bound_relax_factor": 1e-9, "max_iter": 500},
    {"tol": 1e-5, "hessian_approximation": "limited-memory", "max_iter": 1000},
]

# These are Ipopt's return codes.
_SOLVED = 0
_SOLVED_ACCEPTABLY = 1
_LOCALLY_INFEASIBLE = 2
_DIVERGING = 4

#: Costs are scaled to about 1, so one below this means that the program is unbounded.
_UNBOUNDED_COST = -1e12
#: This stands in for an infinite derivative.
_STEEPEST_DERIVATIVE = 1e12


class Ipopt(Solver):
    """Solves smooth programs. The optimum is local."""

    def __init__(self, numeric: NumericModel, roles: Roles) -> None:
        try:
            import cyipopt
        except ImportError:
            raise SolveError(
                "this step is not a linear or convex quadratic program, so it needs Ipopt. From "
                'the project\'s folder run: pip install ".[ipopt]" (or: conda install -c '
                "conda-forge cyipopt). Or use backend='native'."
            ) from None
        super().__init__(numeric, roles, is_curved=True)
        self._new_problem = cyipopt.Problem

    def _solve_scaled(self, lower: Floats, upper: Floats) -> ScaledOptimum:
        numeric = self._numeric
        row_lower = np.where(numeric.is_equality, 0.0, -np.inf)
        row_upper = np.zeros(len(row_lower))
        initial = np.zeros(len(lower))
        for options in _ATTEMPTS:
            problem = self._new_problem(
                len(initial),
                len(row_lower),
                _Callbacks(self._scaled),
                lower,
                upper,
                row_lower,
                row_upper,
            )
            for name, value in (_COMMON_OPTIONS | options).items():
                problem.add_option(name, value)
            y, info = problem.solve(initial)
            status, cost = info["status"], info["obj_val"]
            if status in (_SOLVED, _SOLVED_ACCEPTABLY):
                return ScaledOptimum(cost, y, info["mult_g"][self._scaled.cost_rows])
            if status == _DIVERGING or cost < _UNBOUNDED_COST:
                raise SolverFailure(UNBOUNDED)
        if status == _LOCALLY_INFEASIBLE:
            raise self._infeasibility()
        raise SolverFailure(f"Ipopt stopped with '{info['status_msg'].decode()}'")


class _Callbacks:
    """A scaled model's functions, under the names by which cyipopt calls them."""

    def __init__(self, scaled: ScaledModel) -> None:
        self._scaled = scaled

    def objective(self, x: Floats) -> float:
        objective, _ = self._scaled.values(x)
        return objective

    def constraints(self, x: Floats) -> Floats:
        _, residuals = self._scaled.values(x)
        return residuals

    def gradient(self, x: Floats) -> Floats:
        gradient, _ = self._scaled.first_derivatives(x)
        return _finite(gradient)

    def jacobian(self, x: Floats) -> Floats:
        _, jacobian = self._scaled.first_derivatives(x)
        return _finite(jacobian)

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        return _finite(self._scaled.hessian(x, duals, factor))

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._scaled.numeric.jacobian_structure

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._scaled.numeric.hessian_structure


def _finite(derivatives: Floats) -> Floats:
    """Return derivatives without NaN or infinity, which Ipopt's linear solver does not survive.

    A square root has an infinite derivative at zero, and that is often a bound.
    """
    if np.isfinite(derivatives).all():
        return derivatives
    return np.nan_to_num(derivatives, posinf=_STEEPEST_DERIVATIVE, neginf=-_STEEPEST_DERIVATIVE)
