"""The models of one solve. Each is built once, for a number of points, and then updated."""

from __future__ import annotations

import math

import numpy as np
import sympy

from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.grid.pyomo.builder import Builder
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation, convex_formulations
from wdrc_dsl.routes.grid.pyomo.highs import Highs
from wdrc_dsl.routes.grid.pyomo.ipopt import Ipopt
from wdrc_dsl.routes.grid.pyomo.named import NamedSolver
from wdrc_dsl.routes.grid.pyomo.numeric import NumericModel
from wdrc_dsl.routes.grid.pyomo.probe import Probe
from wdrc_dsl.routes.grid.pyomo.scaling import Roles
from wdrc_dsl.routes.grid.pyomo.solvers import Solver
from wdrc_dsl.routes.grid.pyomo.stage_model import StageModel
from wdrc_dsl.routes.grid.pyomo.tables import Envelope
from wdrc_dsl.routes.grid.pyomo.transport_plan import TransportPlanModel
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram

_IPOPT_NAMES = ("ipopt", "cyipopt")
#: These values of the `solver` option are served without Pyomo's ``SolverFactory``.
_DIRECT_NAMES = (None, "highs", *_IPOPT_NAMES)
#: The numbers of slots start here and grow by this factor, so that few models are built.
_FEWEST_SLOTS = 6
_SLOT_GROWTH = 1.5


class ModelCache:
    """Builds models on demand, and pairs each with its solver."""

    def __init__(self, program: StageProgram, solver: str | None) -> None:
        self._program, self.solver_name = program, solver
        self.probe = Probe(program)
        self._quadratic: dict[Formulation, bool] = {}
        self._stage_models: dict[tuple[Formulation, int], tuple[StageModel, Solver]] = {}
        self._plan_model: TransportPlanModel | None = None

    def convex_formulation(
        self, cost_to_go: CostToGo, envelope: Envelope | None
    ) -> Formulation | None:
        """Return a formulation that gives a linear or quadratic program, if there is one."""
        if not self.allows_convex:
            return None
        for formulation in convex_formulations(cost_to_go, envelope):
            if self._is_quadratic(formulation):
                return formulation
        return None

    def stage_model(self, formulation: Formulation, slots: int) -> tuple[StageModel, Solver]:
        """Return a model with at least `slots` points beside the samples, and its solver."""
        slots = _rounded_up(slots)
        if (formulation, slots) not in self._stage_models:
            own_points = np.arange(len(self._program.noise.weights))[:, None]
            stage = StageModel(self._program, self.probe, formulation, own_points, slots)
            solver = self._solver_for(stage.builder, stage.roles, formulation.convex)
            self._stage_models[formulation, slots] = stage, solver
        return self._stage_models[formulation, slots]

    def transport_plan_model(self, slots: int) -> TransportPlanModel:
        """Return the linear program over transport plans, with at least `slots` points."""
        if self._plan_model is None or self._plan_model.slots < slots:
            noise, capacity = self._program.noise, _rounded_up(slots + 1)
            self._plan_model = TransportPlanModel(noise, capacity, self._highs_or_named)
        return self._plan_model

    @property
    def is_named(self) -> bool:
        """Whether the solver is one that reads the Pyomo model itself."""
        return self.solver_name not in _DIRECT_NAMES

    @property
    def allows_convex(self) -> bool:
        """Whether a convex formulation may be used. Ipopt, if asked for, takes the smooth one."""
        return self.solver_name not in _IPOPT_NAMES

    def direct_solver(self, numeric: NumericModel, roles: Roles, convex: bool) -> Solver:
        """Return HiGHS for a convex formulation, and otherwise Ipopt if it can serve."""
        if convex:
            return Highs(numeric, roles)
        if numeric.is_integer.any():
            raise ModelError(
                "with integer controls the Pyomo back end needs a linear or quadratic program with "
                "a convex value, and this step is not one. Use backend='native'."
            )
        if self.solver_name == "highs":
            raise ModelError(
                "the step is not provably a linear or convex quadratic program, so HiGHS cannot "
                "solve it. Omit solver, to use Ipopt."
            )
        return Ipopt(numeric, roles)

    def distrust_sign(self, coefficient: sympy.Expr) -> None:
        """Drop the models that rely on a coefficient's sign, which has turned out to change."""
        self.probe.distrust_sign(coefficient)
        self._quadratic.clear()
        self._stage_models.clear()

    def _is_quadratic(self, formulation: Formulation) -> bool:
        if formulation not in self._quadratic:
            # The degree does not depend on the number of points, so one is enough to tell.
            one_point = np.zeros((len(self._program.noise.weights), 1), dtype=np.int64)
            stage = StageModel(self._program, self.probe, formulation, one_point)
            self._quadratic[formulation] = stage.is_quadratic
        return self._quadratic[formulation]

    def _highs_or_named(self, builder: Builder, roles: Roles) -> Solver:
        return self._solver_for(builder, roles, convex=True)

    def _solver_for(self, builder: Builder, roles: Roles, convex: bool) -> Solver:
        if self.is_named:
            return NamedSolver(builder, roles, str(self.solver_name), is_curved=not convex)
        return self.direct_solver(NumericModel(builder.model, roles.constants), roles, convex)


def _rounded_up(slots: int) -> int:
    """Return the smallest of the few numbers of slots in use that is at least `slots`."""
    if slots == 0:
        return 0
    steps = math.ceil(math.log(slots, _SLOT_GROWTH))
    return max(_FEWEST_SLOTS, math.ceil(_SLOT_GROWTH**steps))
