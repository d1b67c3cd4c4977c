"""Translate a discretised problem into the fields of the kernels' `Workspace`."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.noise import (
    BallNoise,
    CustomNoise,
    CVaRNoise,
    Distance,
    KLNoise,
    PenaltyNoise,
    TotalVariationNoise,
)
from wdrc_dsl.language.problem import integer_mask
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.program import Fields
from wdrc_dsl.routes.grid.native.runtime import link
from wdrc_dsl.routes.grid.native.tape import Callbacks, write_tape
from wdrc_dsl.routes.grid.table import TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram

_MEMO_ROWS = 4096  # a power of two
_ADVERSARIES = {
    BallNoise: ws.BALL,
    PenaltyNoise: ws.PENALTY,
    KLNoise: ws.KL,
    TotalVariationNoise: ws.TOTAL_VARIATION,
    CVaRNoise: ws.CVAR,
    CustomNoise: ws.CUSTOM,
}
_NO_AXES = Mesh((), np.zeros(0, dtype=bool), (), extrapolate=False)
_METRICS = {"euclidean": ws.EUCLIDEAN, "manhattan": ws.MANHATTAN, "chebyshev": ws.CHEBYSHEV}


def mesh_fields(cost_to_go: CostToGo) -> Fields:
    """Return the axes of the table, or none if the cost to go is an expression in the tape."""
    mesh = cost_to_go.mesh if isinstance(cost_to_go, TabulatedCost) else _NO_AXES
    axes, spacing, corners, start = [], [], [0], 0
    for axis, nodes in enumerate(mesh.axes):
        step, stride, blended = mesh.steps[axis], mesh.strides[axis], mesh.blended[axis]
        axes.append([len(nodes), stride, -1 if step else start, mesh.integer[axis], blended])
        spacing.append([nodes[0], 1 / step if step else 0])
        corners += [corner + stride for corner in corners] if blended else []
        start += len(nodes)
    return {
        "axes": np.array(axes, dtype=np.int64).reshape(-1, 5),
        "spacing": np.array(spacing, dtype=float).reshape(-1, 2),
        "nodes": np.concatenate([np.zeros(0), *mesh.axes]),
        "corners": np.array(corners, dtype=np.int64),
        "extrapolate": int(mesh.extrapolate),
    }


def table_fields(discount: float, cost_to_go: CostToGo) -> Fields:
    """Return the discounted table, with infinity replaced by a graded large number."""
    if not isinstance(cost_to_go, TabulatedCost):
        return {"table": np.zeros(1), "has_infinite": 0}
    mesh, table = cost_to_go.mesh, cost_to_go.expected
    infinite = np.isinf(table)
    table = discount * np.where(infinite, 0.0, table)
    if discount and infinite.any():
        cells = scipy.ndimage.distance_transform_cdt(infinite.reshape(mesh.shape), "taxicab")
        table[infinite] = ws.INFINITE * np.maximum(cells.ravel()[infinite], 1)
    return {"table": table, "has_infinite": int(infinite.any())}


def adversary_fields(program: StageProgram, callbacks: Callbacks) -> Fields:
    """Return the ambiguity set and its candidate points."""
    problem, noise, candidates = program.problem, program.noise, program.candidates
    shared, count = len(candidates.points), len(noise.weights)
    sorted_line = not noise.transports or candidates.on_line
    lists, costs = (
        (np.zeros((0, 0), np.int64), np.zeros((0, 0))) if sorted_line else candidates.lists
    )
    fields = {
        "adversary": ws.NOMINAL if noise.nominal else _ADVERSARIES[type(noise)],
        "size": noise.size if noise.budget is None else noise.budget,
        "p": noise.p,
        "weights": noise.weights.copy(),
        "home": candidates.home,
        "shared": shared,
        "width": shared + 3 * count * candidates.exchange,
        "lists": lists,
        "list_costs": costs,
        "exchange": int(candidates.exchange),
        "box": np.column_stack([*candidates.support, integer_mask(problem.disturbances)]).copy(),
        "metric": ws.SYMBOLIC if isinstance(noise.metric, Distance) else _METRICS[noise.metric],
        "metric_code": np.zeros((0, 6), np.int64),
        "metric_scalars": np.zeros(0),
    }
    if isinstance(noise.metric, Distance) and candidates.exchange:
        inputs = noise.metric.first + noise.metric.second
        lower = Lowering.over(inputs, problem.parameter_values)
        distance = lower(noise.metric.expression)
        tape = write_tape(lower.graph, [distance], range(len(inputs)), [], [], callbacks)
        fields |= {"metric_code": tape.scalar_code, "metric_scalars": tape.scalars}
    return fields


def search_fields(program: StageProgram, rough: bool) -> Fields:
    """Return the scan of the controls, or a part of it that will do for a rough sweep."""
    scans = [program.scans[j] for j in program.order]
    if rough:
        picks = [np.linspace(0, len(scan) - 1, math.ceil(len(scan) ** 0.62)) for scan in scans]
        scans = [scan[np.rint(pick).astype(int)] for scan, pick in zip(scans, picks, strict=True)]
    nodes = np.zeros((len(scans), max(map(len, scans), default=0)))
    for row, scan in zip(nodes, scans, strict=True):
        row[: len(scan)] = scan
    return {
        "rough": int(rough),
        "integers": int(integer_mask(program.problem.controls).sum()),
        "scan_counts": np.array([len(scan) for scan in scans], dtype=np.int64),
        "scan_nodes": nodes,
    }


def new_workspace(program: StageProgram, fields: Fields, callbacks: Callbacks) -> ws.Workspace:
    """Return a workspace with scratch arrays of its own."""
    noise, points = program.noise, program.candidates.points
    count, size = noise.samples.shape
    controls, atoms = len(fields["scan_counts"]), 0 if noise.nominal else count + 1
    columns = fields["width"] + count + 1 + 2 * (size + ws.LADDER) + 1
    rows = np.zeros((fields["rows"], columns))
    rows[:size, : len(points)] = points.T
    integers = {"cell": columns, "choice": (3, count), "plan_columns": count + 1, "order": count}
    floats = {
        "memo": (_MEMO_ROWS * (fields["integers"] == controls), len(fields["memo_keys"]) + 2),
        "loss": columns,
        "fraction": (len(fields["axes"]), columns),
        "blend": (len(fields["corners"]) // 2, columns),
        "spend": (3, count),
        "plan_weights": count + 1,
        "cut_weights": count + 1,
        "path": (5, size),
        "unit": controls,
        "tops": controls + 1,
        "scan": math.prod(map(len, program.scans)),
        "line_points": (controls, 5),
        "line_values": (controls, 5),
        "line_state": (controls, 4),
        "anchors": (controls, controls),
        "best_controls": controls,
        "best_unit": controls,
        "best_atoms": (atoms, size),
        "best_weights": atoms,
        "fault_point": 2 + controls + size,
    }
    own: Fields = {name: np.zeros(shape, np.int64) for name, shape in integers.items()}  # type: ignore[call-overload]
    own |= {name: np.zeros(shape) for name, shape in floats.items()}  # type: ignore[call-overload]
    own |= {name: fields[name].copy() for name in ("scalars", "metric_scalars")}
    own |= {"rows": rows, "callback": 0, "links": ()}
    if isinstance(noise, CustomNoise):
        reweight = _reweighter(noise, own["loss"][:count], own["plan_weights"][:count])
        own["callback"] = callbacks.address(reweight, 0)
    return link(ws.Workspace(**fields | own))


def _reweighter(noise: CustomNoise, losses: Floats, out: Floats) -> Callable[[], float]:
    def reweight() -> float:
        weights = np.asarray(noise.reweight(losses.copy(), noise.weights), dtype=float)
        if weights.shape != out.shape or not (
            weights.min() > -1e-9 < 1e-6 - abs(weights.sum() - 1)
        ):
            raise ModelError(
                f"reweight() must return {len(out)} probabilities that sum to 1, not {weights}."
            )
        out[:] = weights
        return 0.0

    return reweight
