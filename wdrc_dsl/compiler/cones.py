"""Build a cone program, and solve it with Clarabel:

    minimise  c' x    subject to  A[k] x + b[k] in K[k]  for each k.

Each K[k] is one of the cones below. A program holds many copies of one structure, such as a copy
for each sample, and builds them all at once: every coefficient may be an array over the copies.

    ZERO         v = 0                  SECOND_ORDER  v[0] >= |v[1:]|
    NONNEGATIVE  v >= 0                 EXPONENTIAL   v[2] >= v[1] exp(v[0] / v[1])
                                        POWER         v[0]**a v[1]**(1 - a) >= |v[2]|

Callers choose variables of about unit size. Each constraint and the objective are scaled here.
See Goulart and Chen, "Clarabel: an interior-point solver for conic programs with quadratic
objectives" (2024).
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats, Ints

#: One number for all the copies, or one for each.
Numbers: TypeAlias = float | Floats

#: The solver aims for this relative accuracy, and an answer that stalls must have the second.
_TOLERANCE, _STALLED_TOLERANCE = 1e-10, 1e-7
#: The settings of each attempt. Shorter steps help where the iterates come too close to a cone's
#: boundary, and the solver's own scaling sometimes undoes ours.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.8},
    {"max_step_fraction": 0.9, "equilibrate_enable": False},
)


class Cone(Enum):
    """The kinds of constraint."""

    ZERO = auto()
    NONNEGATIVE = auto()
    SECOND_ORDER = auto()
    EXPONENTIAL = auto()
    POWER = auto()


class Status(Enum):
    """How a solve ended."""

    SOLVED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    FAILED = auto()


_STATUSES = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.SOLVED,  # This meets `_STALLED_TOLERANCE`.
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}


@dataclass(frozen=True, eq=False)
class Affine:
    """``constant + sum of slopes[v] * v`` in each copy, over a program's variables v."""

    constant: Numbers
    slopes: Mapping[int, Numbers]

    __array_ufunc__ = None  # This makes ``array * affine`` call `__rmul__`.

    def __add__(self, other: Affine | Numbers) -> Affine:
        if not isinstance(other, Affine):
            return Affine(self.constant + other, self.slopes)
        return total([self, other])

    def __mul__(self, factor: Numbers) -> Affine:
        return Affine(factor * self.constant, {v: factor * c for v, c in self.slopes.items()})

    __rmul__ = __mul__

    def __neg__(self) -> Affine:
        return -1.0 * self

    def __sub__(self, other: Affine | Numbers) -> Affine:
        return self + -other

    @property
    def variation(self) -> Numbers:
        """How much it can change when each variable changes by 1."""
        return reduce(np.add, map(np.abs, self.slopes.values()), np.zeros(()))

    def homogeneous(self, one: Affine) -> Affine:
        """Return the function with `one` in the place of the number 1."""
        return self.constant * one + Affine(0.0, self.slopes)


def total(terms: Iterable[Affine]) -> Affine:
    """Return the sum of affine functions."""
    constant: Numbers = 0.0
    slopes: dict[int, Numbers] = {}
    for term in terms:
        constant = constant + term.constant
        for variable, slope in term.slopes.items():
            slopes[variable] = slopes[variable] + slope if variable in slopes else slope
    return Affine(constant, slopes)


class _Rows(NamedTuple):
    """One constraint: its entries of A and b, its first row, and what each row was divided by."""

    rows: Ints
    columns: Ints
    entries: Floats
    constants: Floats
    first: int
    scales: Floats


@dataclass(frozen=True, eq=False)
class ConeSolution:
    """The result of a solve. If it is `UNBOUNDED`, the variables hold a direction of descent.

    `bound` is the dual objective, which no feasible point goes below. Unless the status is
    `SOLVED`, it and the prices mean nothing. `message` is the solver's own word for the status.
    """

    status: Status
    message: str
    bound: float
    _variables: list[Floats]
    _prices: list[Floats]

    def value(self, function: Affine) -> Floats:
        """Return a function's value in each copy."""
        terms = (slope * self._variables[v] for v, slope in function.slopes.items())
        return sum(terms, np.zeros_like(self._variables[0]) + function.constant)

    def prices(self, constraint: int) -> Floats:
        """Return by how much the minimum falls for each unit added to a constraint's entries."""
        return self._prices[constraint]


class ConeProgram:
    """A cone program with `copies` copies of each variable and constraint."""

    def __init__(self, copies: int = 1) -> None:
        self.copies = copies
        self._columns: list[Ints] = []  # The column of each variable in each copy.
        self._column_count = self._row_count = 0
        self._constraints: list[_Rows] = []
        self._cones: list[tuple[Cone, float, int]] = []  # The kind, its size or exponent, how many.

    def variable(self, shared: bool = False) -> Affine:
        """Return a new free variable. If it is `shared`, all the copies have the same one."""
        offsets = np.zeros(self.copies, dtype=np.int64) if shared else np.arange(self.copies)
        self._columns.append(self._column_count + offsets)
        self._column_count += int(offsets[-1]) + 1
        return Affine(0.0, {len(self._columns) - 1: 1.0})

    def require(self, cone: Cone, entries: Sequence[Affine], exponent: float = 0.0) -> int:
        """Keep a vector in a cone, in each copy. Return the number of this constraint."""
        size, copies = len(entries), self.copies
        constants = np.empty((copies, size))
        for place, entry in enumerate(entries):
            constants[:, place] = entry.constant
        places, columns, slopes = self._coefficients(entries)
        scales = abs(constants)
        np.maximum.at(scales.T, places, abs(slopes))
        if cone in (Cone.ZERO, Cone.NONNEGATIVE):
            self._cones.append((cone, size * copies, 1))
        else:
            scales[:] = scales.max(axis=1, keepdims=True)  # One factor keeps a vector in its cone.
            self._cones.append((cone, exponent if cone == Cone.POWER else size, copies))
        rows = places[:, None] + size * np.arange(copies)
        return self._add_rows(rows.ravel(), columns, slopes, constants.ravel(), scales.ravel())

    def require_total(self, function: Affine) -> int:
        """Keep a function's sum over the copies from being negative. Return the constraint."""
        _, columns, slopes = self._coefficients([function])
        constant = np.broadcast_to(function.constant, self.copies).sum(keepdims=True)
        scale = np.maximum(abs(constant), abs(slopes).max(initial=0))
        self._cones.append((Cone.NONNEGATIVE, 1, 1))
        return self._add_rows(np.zeros(slopes.size, np.int64), columns, slopes, constant, scale)

    def minimise(self, objective: Affine, unit: float | None = None) -> ConeSolution:
        """Minimise a function's sum over the copies.

        The accuracy is relative to `unit`, which by default is the largest coefficient.
        """
        _, columns, slopes = self._coefficients([objective])
        costs = np.bincount(columns.ravel(), slopes.ravel(), self._column_count)
        unit = unit or float(abs(costs).max()) or 1.0
        result = self._solve(costs / unit)
        message = str(result.status)
        primal, dual = np.array(result.x), np.array(result.z)
        offset = np.broadcast_to(objective.constant, self.copies).sum()
        return ConeSolution(
            _STATUSES.get(message, Status.FAILED),
            message,
            float(unit * result.obj_val_dual + offset),
            [primal[own] for own in self._columns],
            [unit * dual[c.first : c.first + len(c.scales)] / c.scales for c in self._constraints],
        )

    def _coefficients(self, entries: Sequence[Affine]) -> tuple[Ints, Ints, Floats]:
        """Return for each term its entry's place, and its columns and slopes in all the copies."""
        terms = [(i, *term) for i, entry in enumerate(entries) for term in entry.slopes.items()]
        columns = np.empty((len(terms), self.copies), dtype=np.int64)
        slopes = np.empty((len(terms), self.copies))
        for row, (_, variable, slope) in enumerate(terms):
            columns[row], slopes[row] = self._columns[variable], slope
        return np.array([term[0] for term in terms], dtype=np.int64), columns, slopes

    def _add_rows(
        self, rows: Ints, columns: Ints, slopes: Floats, constants: Floats, scales: Floats
    ) -> int:
        first, scales = self._row_count, np.where(scales > 0, scales, 1.0)
        entries = slopes.ravel() / scales[rows]
        self._constraints.append(
            _Rows(first + rows, columns.ravel(), entries, constants / scales, first, scales)
        )
        self._row_count += len(constants)
        return len(self._constraints) - 1

    def _solve(self, costs: Floats) -> Any:
        """Return Clarabel's result, from the first attempt that ends with a definite status."""
        import clarabel

        rows, columns, entries, constants = (
            np.concatenate([getattr(constraint, part) for constraint in self._constraints])
            for part in ("rows", "columns", "entries", "constants")
        )
        count = self._column_count
        # Clarabel writes a constraint as b - A x in K.
        matrix = scipy.sparse.csc_matrix((-entries, (rows, columns)), (len(constants), count))
        matrix.eliminate_zeros()
        make_cone = {
            Cone.ZERO: clarabel.ZeroConeT,
            Cone.NONNEGATIVE: clarabel.NonnegativeConeT,
            Cone.SECOND_ORDER: clarabel.SecondOrderConeT,
            Cone.EXPONENTIAL: lambda size: clarabel.ExponentialConeT(),
            Cone.POWER: clarabel.PowerConeT,
        }
        cones = []
        for cone, parameter, repeats in self._cones:
            cones += [make_cone[cone](parameter)] * repeats
        no_quadratic = scipy.sparse.csc_matrix((count, count))
        for changes in _ATTEMPTS:
            settings = clarabel.DefaultSettings()
            settings.verbose = False
            for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
                setattr(settings, name, _TOLERANCE)
                setattr(settings, f"reduced_{name}", _STALLED_TOLERANCE)
            for name, value in changes.items():
                setattr(settings, name, value)
            solver = clarabel.DefaultSolver(no_quadratic, costs, matrix, constants, cones, settings)
            result = solver.solve()
            if str(result.status) in _STATUSES:
                break
        return result
