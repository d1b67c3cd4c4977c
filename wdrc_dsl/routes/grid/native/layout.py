"""Translate a stage program and its cost-to-go into the kernels' inputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.noise import (
    LARGEST_COST,
    BallNoise,
    CustomNoise,
    CVaRNoise,
    Distance,
    KLNoise,
    Noise,
    PenaltyNoise,
    TotalVariationNoise,
)
from wdrc_dsl.language.problem import integer_mask
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.native.kernels import inputs
from wdrc_dsl.routes.grid.native.kernels.instructions import INSTRUCTION_LENGTH
from wdrc_dsl.routes.grid.native.kernels.workspace import PRIVATE_POINTS
from wdrc_dsl.routes.grid.native.tape import Callbacks, write_tape
from wdrc_dsl.routes.grid.table import LARGEST_MARGIN, STEP_TOLERANCE, GuardedCost, TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.support import far_box

_AMBIGUITY_KINDS = {
    BallNoise: inputs.BALL,
    PenaltyNoise: inputs.PENALTY,
    KLNoise: inputs.KL,
    TotalVariationNoise: inputs.TOTAL_VARIATION,
    CVaRNoise: inputs.CVAR,
    CustomNoise: inputs.CUSTOM,
}
_METRIC_KINDS = {
    "euclidean": inputs.EUCLIDEAN,
    "manhattan": inputs.MANHATTAN,
    "chebyshev": inputs.CHEBYSHEV,
}
_NO_AXES = Mesh((), np.zeros(0, dtype=bool), (), extrapolate=False)
_NO_MARGINS = inputs.Margins(np.zeros(0), np.zeros((0, 0)), np.zeros((2, 0)), 0.0, 0.0, False)

_BOUNDARIES_ON_LINE = 16  # Beyond so many, a boundary is found only to the nearest candidate.
_ROUGH_EXPONENT = 0.62  # A rough scan keeps n to this power of a control's n nodes.
# A custom set's probabilities may be this far below zero, and their sum this far from one.
_NEGATIVE_SLACK, _SUM_SLACK = 1e-9, 1e-6


def axes(cost_to_go: CostToGo) -> inputs.Axes:
    """Return the axes of the table, or none if the cost-to-go is an expression in the tape."""
    mesh = cost_to_go.mesh if isinstance(cost_to_go, TabulatedCost) else _NO_AXES
    first_nodes, corners, start = [], [0], 0
    for axis, nodes in enumerate(mesh.axes):
        first_nodes.append(inputs.EVENLY_SPACED if mesh.steps[axis] else start)
        start += len(nodes)
        if mesh.blended[axis]:
            corners += [corner + mesh.strides[axis] for corner in corners]
    return inputs.Axes(
        counts=np.array([len(nodes) for nodes in mesh.axes], dtype=np.int64),
        strides=np.array(mesh.strides[: len(mesh.axes)], dtype=np.int64),
        integer=np.array(mesh.integer, dtype=bool),
        interpolated=np.array(mesh.blended, dtype=bool),
        origins=np.array([nodes[0] for nodes in mesh.axes], dtype=float),
        densities=np.array([1 / step if step else 0 for step in mesh.steps], dtype=float),
        first_node=np.array(first_nodes, dtype=np.int64),
        nodes=np.concatenate([np.zeros(0), *mesh.axes]),
        corners=np.array(corners, dtype=np.int64),
        extrapolate=bool(mesh.extrapolate),
    )


def value_table(discount: float, cost_to_go: CostToGo, gates: int = 0) -> inputs.ValueTable:
    """Return the discounted table. An infinite entry grows with its distance from a finite one."""
    if not isinstance(cost_to_go, TabulatedCost):
        return inputs.ValueTable(values=np.zeros(1), has_infinite=False, margins=_NO_MARGINS)
    if gates > 1:
        return _table_by_next_regime(discount, cost_to_go)
    margins = _margins(cost_to_go)
    if not cost_to_go.has_infinite:
        values = discount * np.asarray(cost_to_go.expected, dtype=float)
        return inputs.ValueTable(values=values, has_infinite=False, margins=margins)
    infinite = np.isinf(cost_to_go.expected)
    values = discount * np.where(infinite, 0.0, cost_to_go.expected)
    if discount > 0:
        shaped = infinite.reshape(cost_to_go.mesh.shape)
        cells = scipy.ndimage.distance_transform_cdt(shaped, "taxicab").ravel()
        values[infinite] = inputs.INFINITE * np.maximum(cells[infinite], 1)
    return inputs.ValueTable(values=values, has_infinite=True, margins=margins)


def _table_by_next_regime(discount: float, cost_to_go: TabulatedCost) -> inputs.ValueTable:
    """Return a table for each next regime: its costs, times its chance from the current regime."""
    mesh = cost_to_go.mesh

    def by_next_regime(values: Floats) -> Floats:
        return values.reshape(-1, mesh.regimes).T[:, :, None]

    # The axes are the next regime, the states and the current regime.
    chances, costs = mesh.transition.T[:, None, :], by_next_regime(cost_to_go.costs)
    infinite = np.isinf(costs) & (discount * chances > 0)
    terms = discount * chances * np.where(np.isinf(costs), 0.0, costs)
    margins = _margins(cost_to_go)
    if isinstance(cost_to_go, GuardedCost):
        possible = np.where(chances > 0, by_next_regime(cost_to_go.margins), -LARGEST_MARGIN)
        margins = replace(margins, values=possible.ravel())
    values = np.where(infinite, inputs.INFINITE, terms).ravel()
    return inputs.ValueTable(values=values, has_infinite=bool(infinite.any()), margins=margins)


def _margins(cost_to_go: TabulatedCost) -> inputs.Margins:
    if not isinstance(cost_to_go, GuardedCost):
        return _NO_MARGINS
    return inputs.Margins(
        values=cost_to_go.worst_margins,
        disturbances=np.array(cost_to_go.disturbances, order="C"),
        box=np.array(cost_to_go.mesh.box, order="C"),
        tolerance=STEP_TOLERANCE,
        lowest=-LARGEST_MARGIN,
        minimise=cost_to_go.minimise,
    )


def ambiguity(noise: Noise) -> inputs.Ambiguity:
    """Return the ambiguity set."""
    return inputs.Ambiguity(
        kind=inputs.NOMINAL if noise.nominal else _AMBIGUITY_KINDS[type(noise)],
        size=float(noise.scaled_size),
        p=float(noise.p),
        weights=noise.weights.copy(),
        length=float(noise.length_unit),
        price_unit=float(noise.price_unit),
        largest_cost=LARGEST_COST,
        inverse_length=1 / noise.length_unit,
    )


def candidates(program: StageProgram) -> inputs.Candidates:
    """Return the points that the samples may move to."""
    given = program.candidates
    if program.noise.transports and not given.on_line:
        lists, list_costs = given.lists
    else:
        lists, list_costs = np.zeros((0, 0), np.int64), np.zeros((0, 0))
    private = PRIVATE_POINTS * len(given.home) if given.exchange else 0
    return inputs.Candidates(
        points=np.require(given.points, float, ["C", "W"]),
        sample_columns=given.home,
        shared=len(given.points),
        total=len(given.points) + private,
        exchange=bool(given.exchange),
        boundary_pairs=_boundary_pairs(program),
        lists=lists,
        list_costs=list_costs,
    )


def _boundary_pairs(program: StageProgram) -> int:
    """Return the most pairs of points between which the adversary seeks a stop's boundary."""
    problem, given = program.problem, program.candidates
    if problem.gate is None or not problem.gate.uses(problem.w) or problem.r:
        return 0
    if not program.noise.transports or integer_mask(problem.disturbances).any():
        return 0
    return _BOUNDARIES_ON_LINE if given.on_line else 2 * len(given.home)


def support(program: StageProgram) -> inputs.Support:
    """Return the box in which the disturbance lies, with any open side closed far out."""
    lower, upper = far_box(program.noise, program.candidates.support)
    integer = integer_mask(program.problem.disturbances)
    return inputs.Support(lower=lower.copy(), upper=upper.copy(), integer=integer.copy())


def metric(program: StageProgram, callbacks: Callbacks) -> inputs.Metric:
    """Return the ground metric. The kernels evaluate it only at points that they find."""
    given = program.noise.metric
    code, scalars = np.zeros((0, INSTRUCTION_LENGTH), np.int64), np.zeros(0)
    if not isinstance(given, Distance):
        return inputs.Metric(kind=_METRIC_KINDS[given], code=code, initial_scalars=scalars)
    if not (program.candidates.exchange or _boundary_pairs(program)):
        return inputs.Metric(kind=inputs.SYMBOLIC, code=code, initial_scalars=scalars)
    symbols = given.first + given.second
    lower = Lowering.over(symbols, program.problem.parameter_values)
    distance = lower(given.expression)
    tape = write_tape(lower.graph, [distance], range(len(symbols)), [], [], callbacks)
    return inputs.Metric(kind=inputs.SYMBOLIC, code=tape.scalar_code, initial_scalars=tape.scalars)


def scan(program: StageProgram, rough: bool) -> inputs.Scan:
    """Return the scan of the controls, or a part of it that will do for a rough sweep."""
    scans = [program.scans[j] for j in program.order]
    if rough:
        scans = [_thinned(shares) for shares in scans]
    nodes = np.zeros((len(scans), max(map(len, scans), default=0)))
    for row, shares in zip(nodes, scans, strict=True):
        row[: len(shares)] = shares
    return inputs.Scan(
        integer_controls=int(integer_mask(program.problem.controls).sum()),
        counts=np.array([len(shares) for shares in scans], dtype=np.int64),
        nodes=nodes,
        rough=rough,
    )


def _thinned(shares: Floats) -> Floats:
    kept = np.linspace(0, len(shares) - 1, math.ceil(len(shares) ** _ROUGH_EXPONENT))
    return shares[np.rint(kept).astype(int)]


def custom_reweighting(noise: CustomNoise, losses: Floats, out: Floats) -> Callable[[], float]:
    """Return the callback that writes a custom set's weights for the current `losses` to `out`."""

    def reweight() -> float:
        weights = np.asarray(noise.reweight(losses.copy(), noise.weights), dtype=float)
        if weights.shape != out.shape or not _are_probabilities(weights):
            raise ModelError(
                f"reweight() must return {len(out)} probabilities that sum to 1, not {weights}."
            )
        out[:] = weights
        return 0.0

    return reweight


def _are_probabilities(weights: Floats) -> bool:
    return bool(weights.min() > -_NEGATIVE_SLACK and abs(weights.sum() - 1) < _SUM_SLACK)
