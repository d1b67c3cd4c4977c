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

from typing import Any

import highspy
import numpy as np

from wdrc_dsl.arrays import Floats, Ints, largest
from wdrc_dsl.routes.grid.pyomo.numeric import NumericModel
from wdrc_dsl.routes.grid.pyomo.scaling import Roles
from wdrc_dsl.routes.grid.pyomo.solvers import (
    INFEASIBLE,
    NOT_CONVEX,
    UNBOUNDED,
    ScaledOptimum,
    Solver,
    SolverFailure,
)

_STATUS = highspy.HighsModelStatus
_WITHOUT_OPTIMUM = _STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible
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
#: How far from an integer a value may be. In q <= M * z, a large M magnifies this.
_INTEGER_TOLERANCE = 1e-9
#: HiGHS drops a coefficient up to this size with a warning, and allows no smaller setting. They are
#: dropped here instead, and the solution is then checked against the rows as they were.
_SMALLEST_COEFFICIENT = 1e-12
#: What dropped coefficients may add to a row, at the solution.
_NEGLIGIBLE_TERM = 1e-7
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


class Highs(Solver):
    """Solves linear and convex quadratic programs, also with integers.

    HiGHS's columns are the scaled variables, followed by z_k and q_k for each square in turn.
    """

    def __init__(self, numeric: NumericModel, roles: Roles) -> None:
        super().__init__(numeric, roles, is_curved=False)
        self._highs: Any = highspy.Highs()  # Its type stubs reject the arrays that it accepts.
        #: The optimal basis with the first tangents alone, which fits the next solve as well.
        self._basis: highspy.HighsBasis | None = None
        #: For each square, the points at which it has a tangent.
        self._tangents: list[Floats] = []
        #: The magnitudes of the Jacobian's entries that were dropped, and zero for the others.
        self._dropped: Floats = np.zeros(0)
        options = {
            "output_flag": False,
            "small_matrix_value": _SMALLEST_COEFFICIENT,
            "mip_feasibility_tolerance": _INTEGER_TOLERANCE,
        }
        for option, value in (options | dict.fromkeys(_TOLERANCE_OPTIONS, _TOLERANCE)).items():
            _require_accepted(self._highs.setOptionValue(option, value), f"the option {option}")

    def _solve_scaled(self, lower: Floats, upper: Floats) -> ScaledOptimum:
        factors = self._load_model(lower, upper)
        self._tangents = [np.zeros(0) for _ in factors]
        for square in range(len(factors)):
            self._add_tangents(square, _FIRST_TANGENTS)
        if self._basis is not None:
            # HiGHS refuses a basis that no longer fits, and then starts without one.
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

    def _load_model(self, lower: Floats, upper: Floats) -> Floats:
        """Pass the model to HiGHS without any tangents, and return the factors of its squares."""
        numeric, scaled = self._numeric, self._scaled
        origin = np.zeros(len(numeric.variables))
        offset, residuals = scaled.values(origin)
        costs, entries = scaled.first_derivatives(origin)
        hessian = scaled.hessian(origin, np.zeros(len(residuals)), 1.0)
        if not all(np.isfinite(a).all() for a in (offset, residuals, entries, costs, hessian)):
            raise SolverFailure("a coefficient is NaN or infinite")

        rows, columns = numeric.jacobian_structure
        kept = abs(entries) > _SMALLEST_COEFFICIENT
        self._dropped = np.where(kept, 0, abs(entries))
        row_starts = np.searchsorted(rows[kept], np.arange(len(residuals)))
        row_lower, row_upper = np.where(numeric.is_equality, -residuals, -np.inf), -residuals
        status = self._highs.passModel(
            len(origin), len(residuals), int(kept.sum()), _ROWWISE, _MINIMISE,
            offset, costs, lower, upper, row_lower, row_upper,
            row_starts, columns[kept], entries[kept], numeric.is_integer.astype(np.int32),
        )  # fmt: skip
        _require_accepted(status, "the program")

        used, places = np.unique(numeric.hessian_structure, return_inverse=True)
        lower_triangle = np.zeros((len(used), len(used)))
        lower_triangle[*places.reshape(2, -1)] = hessian
        used_factors = _square_factors(lower_triangle)
        used_factors[abs(used_factors) <= _SMALLEST_COEFFICIENT] = 0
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
        columns, factor = columns[factor != 0], factor[factor != 0]
        for status in (
            self._highs.addCol(0, -np.inf, np.inf, 0, [], []),
            self._highs.addCol(1, 0, np.inf, 0, [], []),
            self._highs.addRow(0, 0, len(columns) + 1, [*columns, z], [*factor, -1]),
        ):
            _require_accepted(status, "a quadratic cost")

    def _add_tangents(self, square: int, points: Floats) -> None:
        """Add the row ``t * z - q <= t**2 / 2`` for each point t."""
        points = np.where(abs(points) > _SMALLEST_COEFFICIENT, points, 0)
        count = len(points)
        lower, upper = np.full(count, -np.inf), points**2 / 2
        row_starts, columns = 2 * np.arange(count), np.tile(self._square_columns(square), count)
        entries = np.column_stack([points, np.full(count, -1)]).ravel()
        status = self._highs.addRows(
            count, lower, upper, len(entries), row_starts, columns, entries
        )
        _require_accepted(status, "the tangents of a quadratic cost")
        self._tangents[square] = np.append(self._tangents[square], points)

    def _can_widen(self) -> bool:
        """Return whether steeper tangents could still bound an unbounded linear program."""
        return any(largest(points) <= _FURTHEST_TANGENT for points in self._tangents)

    def _widen_tangents(self) -> None:
        for square, points in enumerate(self._tangents):
            if largest(points) <= _FURTHEST_TANGENT:
                reach = _WIDENING * largest(points)
                self._add_tangents(square, np.array([-reach, reach]))

    def _run(self) -> None:
        """Solve the current linear program to optimality."""
        highs = self._highs
        highs.run()
        if highs.getModelStatus() != _STATUS.kOptimal:
            highs.clearSolver()  # A stale basis may be the cause.
            highs.run()
        status = highs.getModelStatus()
        if status == _STATUS.kInfeasible:
            raise SolverFailure(INFEASIBLE)
        if status == _STATUS.kUnbounded and not self._numeric.is_integer.any():
            raise SolverFailure(UNBOUNDED)
        if status in _WITHOUT_OPTIMUM:
            raise self._infeasibility_or_unboundedness()
        if status != _STATUS.kOptimal:
            raise SolverFailure(f"HiGHS stopped with '{highs.modelStatusToString(status)}'")

    def _optimum(self, solution: highspy.HighsSolution, x: Floats) -> ScaledOptimum:
        _, columns = self._numeric.jacobian_structure
        if largest(self._dropped * x[columns]) > _NEGLIGIBLE_TERM:
            raise SolverFailure(
                "its coefficients span more orders of magnitude than HiGHS can hold"
            )
        duals = None
        if solution.dual_valid:
            duals = -np.array(solution.row_dual)[self._scaled.cost_rows]
        return ScaledOptimum(self._highs.getObjectiveValue(), x, duals)


def _require_accepted(status: highspy.HighsStatus, subject: str) -> None:
    """Raise unless HiGHS took something as it was given. With a warning, it has changed it."""
    if status != highspy.HighsStatus.kOk:
        raise SolverFailure(f"HiGHS did not accept {subject} as given")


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
