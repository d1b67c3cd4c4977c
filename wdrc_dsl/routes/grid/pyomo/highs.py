"""Solve a linear or convex quadratic Pyomo model with HiGHS.

HiGHS's own quadratic solver cycles or fails on these very degenerate programs. So the objective
``c.x + x.Qx / 2`` is written with the eigenvalues e_k > 0 and eigenvectors v_k of Q as

    c.x + sum_k z_k**2 / 2,    where z_k = factor_k . x and factor_k = sqrt(e_k) * v_k.

Each half square is replaced by a variable q_k that lies above its tangents at some points t:

    t * z_k - q_k <= t**2 / 2.

That is a linear program. At its optimum q_k falls short by ``(z_k - t)**2 / 2`` for the nearest t.
Tangents are added around z_k until this is negligible, and the simplex method restarts from its
last basis. The cost is always a lower bound. This is the method of Kelley, "The cutting-plane
method for solving convex programs", 1960, with several cuts a round.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.routes.grid.pyomo.solvers import (
    INFEASIBLE,
    NOT_CONVEX,
    UNBOUNDED,
    DirectSolver,
    Optimum,
    SolverFailure,
)

_STATUS = highspy.HighsModelStatus
_CAUSES = {
    _STATUS.kInfeasible: INFEASIBLE,
    _STATUS.kUnbounded: UNBOUNDED,
    _STATUS.kUnboundedOrInfeasible: UNBOUNDED,
}
_ROWWISE = int(highspy.MatrixFormat.kRowwise)
_MINIMISE = int(highspy.ObjSense.kMinimize)

#: The error allowed in a row, a dual, an integer gap and a square. Costs are scaled to about 1.
_TOLERANCE = 1e-10
_TOLERANCE_OPTIONS = (
    "mip_abs_gap",
    "primal_feasibility_tolerance",
    "dual_feasibility_tolerance",
    "mip_rel_gap",
)
#: Beyond this size, the error allowed in a square grows in proportion to it.
_LARGE_SQUARE = 1e3
#: An eigenvalue within this share of the largest one counts as zero.
_ZERO_EIGENVALUE = 1e-13
#: The first tangents, as offsets from the start. They are dense near it and sparse far away.
_FIRST_TANGENTS = np.array([0, *(side * 4.0**k for k in range(-8, 3) for side in (-1, 1))])
#: Later tangents, as offsets from z in multiples of its distance to the nearest tangent.
_NEW_TANGENTS = np.linspace(-0.75, 0.75, 7)
#: While the linear program is unbounded, tangents go this many times further out, up to a limit.
_WIDENING = 100
_FURTHEST_TANGENT = 1e7
_MOST_ROUNDS = 200


class Highs(DirectSolver):
    """Solves linear and convex quadratic programs, also with integers.

    HiGHS's columns are the model's variables, followed by z_k and q_k for each square in turn.
    """

    def __init__(
        self, model: pyo.ConcreteModel, variables: Sequence[VarData], rows: Sequence[ConstraintData]
    ) -> None:
        super().__init__(model, variables, rows)
        self._highs: Any = highspy.Highs()  # Its type stubs reject the arrays that it accepts.
        #: The optimal basis with the first tangents alone, which fits the next solve as well.
        self._basis: highspy.HighsBasis | None = None
        #: For each square, the points at which it has a tangent.
        self._tangents: list[Floats] = []
        self._highs.setOptionValue("output_flag", False)
        for option in _TOLERANCE_OPTIONS:
            self._highs.setOptionValue(option, _TOLERANCE)

    def solve(self, start: Floats | None = None) -> Optimum:
        factors = self._load_model()
        self._tangents = [np.zeros(0) for _ in factors]
        for square, z in enumerate(factors @ self._initial_point(start)):
            self._add_tangents(square, z + _FIRST_TANGENTS)
        if self._basis is not None:
            self._highs.setBasis(self._basis)
        for round_number in range(_MOST_ROUNDS):
            try:
                self._run()
            except SolverFailure as failure:
                if failure.cause != UNBOUNDED or not self._can_widen():
                    raise
                self._widen_tangents()
                continue
            if round_number == 0:
                self._basis = self._highs.getBasis()
            solution = self._highs.getSolution()
            x = np.array(solution.col_value)[: len(self._numeric.variables)]
            roots = factors @ x
            distances = [abs(z - t).min() for z, t in zip(roots, self._tangents, strict=True)]
            if all(map(_is_accurate, roots, distances)):
                return self._optimum(solution, x)
            for square, distance in enumerate(distances):
                if distance**2 > _TOLERANCE:
                    self._add_tangents(square, roots[square] + distance * _NEW_TANGENTS)
        raise SolverFailure("the tangents of the quadratic cost did not converge")

    def _load_model(self) -> Floats:
        """Pass the model to HiGHS without any tangents, and return the factors of its squares."""
        numeric = self._numeric
        numeric.read_parameters()
        origin = np.zeros(len(numeric.variables))
        offset, residuals = numeric.values(origin)
        costs, entries = numeric.first_derivatives(origin)
        hessian = numeric.hessian(origin, np.zeros(len(residuals)), 1.0)
        if not all(np.isfinite(a).all() for a in (offset, residuals, entries, costs, hessian)):
            raise SolverFailure("a coefficient is NaN or infinite")

        rows, columns = numeric.jacobian_structure
        row_starts = np.searchsorted(rows, np.arange(len(residuals)))
        row_lower, row_upper = np.where(numeric.is_equality, -residuals, -np.inf), -residuals
        self._highs.passModel(
            len(origin), len(residuals), len(entries), _ROWWISE, _MINIMISE,
            offset, costs, *numeric.bounds(), row_lower, row_upper,
            row_starts, columns, entries, numeric.is_integer.astype(np.int32),
        )  # fmt: skip

        used, places = np.unique(numeric.hessian_structure, return_inverse=True)
        lower_triangle = np.zeros((len(used), len(used)))
        lower_triangle[*places.reshape(2, -1)] = hessian
        used_factors = _square_factors(lower_triangle)
        for square, factor in enumerate(used_factors):
            self._add_square(square, used, factor)
        factors = np.zeros((len(used_factors), len(origin)))
        factors[:, used] = used_factors
        return factors

    def _square_columns(self, square: int) -> tuple[int, int]:
        """Return the columns of a square's z and q."""
        z = len(self._numeric.variables) + 2 * square
        return z, z + 1

    def _add_square(self, square: int, columns: Ints, factor: Floats) -> None:
        """Add a free z without cost, a q >= 0 with cost 1, and the row ``factor . x - z = 0``."""
        z, _ = self._square_columns(square)
        self._highs.addCol(0, -np.inf, np.inf, 0, [], [])
        self._highs.addCol(1, 0, np.inf, 0, [], [])
        self._highs.addRow(0, 0, len(columns) + 1, [*columns, z], [*factor, -1])

    def _add_tangents(self, square: int, points: Floats) -> None:
        """Add the row ``t * z - q <= t**2 / 2`` for each point t."""
        count = len(points)
        lower, upper = np.full(count, -np.inf), points**2 / 2
        row_starts, columns = 2 * np.arange(count), np.tile(self._square_columns(square), count)
        entries = np.column_stack([points, np.full(count, -1)]).ravel()
        self._highs.addRows(count, lower, upper, len(entries), row_starts, columns, entries)
        self._tangents[square] = np.append(self._tangents[square], points)

    def _can_widen(self) -> bool:
        """Return whether steeper tangents could still bound an unbounded linear program."""
        if not self._tangents:
            return False
        return bool(abs(self._tangents[0]).max() <= _FURTHEST_TANGENT)

    def _widen_tangents(self) -> None:
        for square, points in enumerate(self._tangents):
            reach = _WIDENING * abs(points).max()
            self._add_tangents(square, np.array([-reach, reach]))

    def _run(self) -> None:
        """Solve the current linear program to optimality."""
        highs = self._highs
        highs.run()
        if highs.getModelStatus() != _STATUS.kOptimal:
            highs.clearSolver()  # A stale basis may be the cause.
            highs.run()
        status = highs.getModelStatus()
        if status in _CAUSES:
            raise SolverFailure(_CAUSES[status])
        if status != _STATUS.kOptimal:
            raise SolverFailure(f"HiGHS stopped with '{highs.modelStatusToString(status)}'")

    def _optimum(self, solution: highspy.HighsSolution, x: Floats) -> Optimum:
        duals = None
        if solution.dual_valid:
            duals = -np.array(solution.row_dual)[self._chosen_rows]
        return Optimum(self._highs.getObjectiveValue(), x[self._chosen_columns], duals)


def _square_factors(lower_triangle: Floats) -> Floats:
    """Return F with ``F.T @ F`` equal to a symmetric matrix, which must be semidefinite."""
    eigenvalues, eigenvectors = np.linalg.eigh(lower_triangle)
    zero = _ZERO_EIGENVALUE * abs(eigenvalues).max(initial=0)
    if (eigenvalues < -zero).any():
        raise SolverFailure(NOT_CONVEX)
    positive = eigenvalues > zero
    return (eigenvectors[:, positive] * np.sqrt(eigenvalues[positive])).T


def _is_accurate(z: float, distance: float) -> bool:
    """Return whether a tangent at some distance from z gives the square of z well enough."""
    return distance**2 <= _TOLERANCE * max(1, z**2 / _LARGE_SQUARE)
