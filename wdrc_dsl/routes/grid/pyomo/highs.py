"""Solve a linear or convex quadratic Pyomo model with HiGHS.

HiGHS's own quadratic solver cycles or fails on these very degenerate programs. So the quadratic
part is written as a sum of squares, and each square is closed in by tangents, with the simplex
method restarting from its last basis.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.grid.pyomo.solvers import (
    INFEASIBLE,
    NOT_CONVEX,
    UNBOUNDED,
    Direct,
    Failure,
    Optimum,
)

_STATUS = highspy.HighsModelStatus
_CAUSES = {
    _STATUS.kInfeasible: INFEASIBLE,
    _STATUS.kUnbounded: UNBOUNDED,
    _STATUS.kUnboundedOrInfeasible: UNBOUNDED,
}
_TOLERANCE = 1e-10
_FIRST_TANGENTS = np.array([0, *(side * 4.0**k for k in range(-8, 3) for side in (-1, 1))])
_NEW_TANGENTS = np.linspace(-0.75, 0.75, 7)


class Highs(Direct):
    """For linear and convex quadratic programs, also with integers."""

    def __init__(self, model: Any, variables: Sequence[Any], rows: Sequence[Any]) -> None:
        super().__init__(model, variables, rows)
        self._highs: Any = highspy.Highs()
        self._basis: Any = None
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("mip_abs_gap", _TOLERANCE)
        for option in ("primal_feasibility_tolerance", "dual_feasibility_tolerance", "mip_rel_gap"):
            self._highs.setOptionValue(option, _TOLERANCE)

    def solve(self, start: Floats | None = None) -> Optimum:
        highs, x = self._highs, np.zeros(len(self._numeric.variables))
        roots = self._load(x)
        x[self._columns] = 0 if start is None else start
        tangents = [self._add_tangents(k, z + _FIRST_TANGENTS) for k, z in enumerate(roots @ x)]
        if self._basis is not None:
            highs.setBasis(self._basis)
        for turn in range(200):
            try:
                self._run()
            except Failure as failure:
                if failure.args[0] != UNBOUNDED or not tangents or abs(tangents[0]).max() > 1e7:
                    raise
                wanted = [100 * abs(known).max() * np.array([-1, 1]) for known in tangents]
            else:
                self._basis = self._basis if turn else highs.getBasis()
                solution = highs.getSolution()
                x = np.array(solution.col_value)[: len(x)]
                gaps = [(z, abs(z - t).min()) for z, t in zip(roots @ x, tangents, strict=True)]
                if all(gap**2 <= _TOLERANCE * max(1, z**2 / 1e3) for z, gap in gaps):
                    duals = (
                        -np.array(solution.row_dual)[self._wanted] if solution.dual_valid else None
                    )
                    return Optimum(highs.getObjectiveValue(), x[self._columns], duals)
                wanted = [z + gap * _NEW_TANGENTS[: 7 * (gap**2 > _TOLERANCE)] for z, gap in gaps]
            tangents = [
                np.append(t, self._add_tangents(k, wanted[k])) for k, t in enumerate(tangents)
            ]
        raise Failure("the tangents of the quadratic cost did not converge")

    def _load(self, zero: Floats) -> Floats:
        """Pass the linear part, and return rows whose squares, halved, sum to the quadratic part.

        Each of those adds two columns: its value z, and a bound q on ``z**2 / 2``.
        """
        numeric, highs = self._numeric, self._highs
        numeric.refresh()
        values, (costs, entries) = numeric.values(zero), numeric.slopes(zero)
        curvature = numeric.hessian(zero, 0 * values[1:], 1.0)
        if not all(np.isfinite(array).all() for array in (values, entries, costs, curvature)):
            raise Failure("a coefficient is NaN or infinite")
        (rows, columns), count = numeric.jacobian_places, len(values) - 1
        by_rows, minimise = 2, 1
        highs.passModel(
            len(zero), count, len(entries), by_rows, minimise, values[0], costs, *numeric.bounds(),
            np.where(numeric.equalities, -values[1:], -np.inf), -values[1:],
            np.searchsorted(rows, np.arange(count)), columns, entries,
            numeric.integers.astype(np.int32),
        )  # fmt: skip
        used, places = np.unique(numeric.hessian_places, return_inverse=True)
        matrix = np.zeros((len(used), len(used)))
        matrix[*places.reshape(2, -1)] = curvature
        sizes, vectors = np.linalg.eigh(matrix)
        noise = 1e-13 * abs(sizes).max(initial=0)
        if (sizes < -noise).any():
            raise Failure(NOT_CONVEX)
        roots = np.zeros(((sizes > noise).sum(), len(zero)))
        roots[:, used] = (vectors[:, sizes > noise] * np.sqrt(sizes[sizes > noise])).T
        for k, root in enumerate(roots):
            highs.addCol(0, -np.inf, np.inf, 0, [], [])
            highs.addCol(1, 0, np.inf, 0, [], [])
            highs.addRow(0, 0, len(used) + 1, [*used, len(zero) + 2 * k], [*root[used], -1])
        return roots

    def _add_tangents(self, square: int, places: Floats) -> Floats:
        count, z = len(places), len(self._numeric.variables) + 2 * square
        entries = np.column_stack([places, np.full(count, -1)]).ravel()
        self._highs.addRows(
            count, np.full(count, -np.inf), places**2 / 2,
            2 * count, 2 * np.arange(count), np.tile([z, z + 1], count), entries,
        )  # fmt: skip
        return places

    def _run(self) -> None:
        highs = self._highs
        highs.run()
        if highs.getModelStatus() != _STATUS.kOptimal:
            highs.clearSolver()  # a stale basis may be the cause
            highs.run()
        status = highs.getModelStatus()
        if status != _STATUS.kOptimal:
            stopped = f"HiGHS stopped with '{highs.modelStatusToString(status)}'"
            raise Failure(_CAUSES.get(status, stopped))
