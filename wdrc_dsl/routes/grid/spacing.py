"""Where interpolation errs, and where nodes would do most good.

Linear interpolation over a cell of width h errs by up to h**2 * |v''| / 8. The curvature v'' along
each axis is read from second differences of the table. Weighted by the visits to the cell (see
`flow`) and summed over the other axes, that is the cell's part E_i of the error at the start.
Dividing the cell into n_i leaves E_i / n_i**2, and for a given number of nodes the sum is least
when n_i is proportional to E_i**(1/3). The largest error is least when it is the same in every
cell, so that n_i is proportional to its square root.

Sources: de Boor, "Good approximation by splines with variable knots", 1973. Munos and Moore,
"Variable resolution discretization in optimal control", 2002, for the weighting by visits.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.routes.grid.convergence import Comparison
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.flow import Flow, Run
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.grid.table import StageTable
from wdrc_dsl.routes.grid.variants import subdivided

#: A default grid is too coarse if its error exceeds this share of the value's typical variation.
_COARSE_SHARE = 0.15
#: That error is summed over so many stages. Later ones shift the value more than they bend it.
_STAGES_JUDGED = 10
#: The policy changes with the grid. So these shares of the nodes are spread evenly, and as before.
_EVEN_SHARE, _KEPT_SHARE = 0.1, 0.2
#: For the same reason, a cell's need for nodes is shared with neighbours within about so many.
_SMOOTHING_CELLS = 2.0
#: New cells come in equal groups of this size, so that the mesh can be thinned twice.
_GROUP = 4
#: No axis has its cells multiplied by more than so many times the factor of another.
_MOST_IMBALANCE = 4.0
#: No cell is narrower than this share of its coordinates, which would be lost in rounding.
_NARROWEST = 1e-11


def coarse_grid_warnings(grid: Discretisation, tables: Sequence[StageTable]) -> Iterator[str]:
    """Yield a warning if a default mesh is too coarse for the values to mean much."""
    problem, mesh = grid.problem, grid.mesh
    axes = [axis for axis in _continuous(mesh) if grid.requests[problem.x[axis]].count is None]
    first = tables[0].cost.at(mesh.points)
    finite = np.isfinite(first)
    if not axes or not finite.any():
        return
    if problem.horizon is None:
        weights = [sum(problem.discount**stage for stage in range(_STAGES_JUDGED))]
    else:
        weights = [problem.discount**stage for stage in range(min(len(tables), _STAGES_JUDGED))]
    error = 0.0
    for weight, table in zip(weights, tables, strict=False):
        costs = table.cost.at(mesh.points)
        errors = sum(_interpolation_errors(mesh, costs, axis) for axis in axes)
        error += weight * float(np.median(np.ravel(errors)[finite]))
    low, high = np.quantile(first[finite], [0.05, 0.95])
    rounding = math.sqrt(np.finfo(float).eps) * max(abs(low), abs(high))
    if error > _COARSE_SHARE * (high - low) + rounding:
        count = len(mesh.axes[axes[0]])
        names = [s.name for s in problem.states if any(problem.x[a] in s.symbols for a in axes)]
        yield (
            f"The default grid of {count} nodes an axis is too coarse: interpolation may err by "
            f"{error:.2g} or more, where most values lie within a range of {high - low:.2g}. Pass "
            f"accuracy= with at=, give more nodes as in grid={{'{names[0]}': {2 * count - 1}}}, "
            "or narrow the domain."
        )


def interpolation_error(
    grid: Discretisation, tables: Sequence[StageTable], comparison: Comparison
) -> float:
    """Return the error at the target that the curvature of the tables leads one to expect.

    Unlike a change between nested meshes, it does not overlook a kink that lies close to a node.
    """
    mesh, target = grid.mesh, comparison.target
    if target.stage == len(tables) or comparison.node_changes.max() <= comparison.noise:
        return 0.0  # The kinks, if there are any, lie on the nodes.

    def added(run: Run) -> Floats:
        costs = run.table.cost.at(mesh.points)
        return np.ravel(sum(_interpolation_errors(mesh, costs, axis) for axis in _continuous(mesh)))

    total = Flow(grid, tables[target.stage :]).accumulate(added)
    if target.points is None:
        return largest(total[comparison.clear])
    return largest(mesh.interpolate(total, target.points))


def with_visits(
    grid: Discretisation, tables: Sequence[StageTable], comparison: Comparison
) -> Comparison:
    """Return the comparison, with the visits to the nodes if its target has points."""
    target = comparison.target
    if target.points is None or target.stage == len(tables):
        return comparison
    stages = Flow(grid, tables[target.stage :]).visits(_first_states(grid.mesh, comparison))
    return replace(comparison, visits=sum((own for _, own in stages), np.zeros(grid.mesh.size)))


def better_axes(
    grid: Discretisation, tables: Sequence[StageTable], comparison: Comparison, growth: float
) -> list[Floats]:
    """Return axes with about `growth` times the nodes, placed to shrink the error at the target."""
    mesh, axes = grid.mesh, _continuous(grid.mesh)
    errors = {axis: np.zeros(len(mesh.axes[axis]) - 1) for axis in axes}
    for table, visits in Flow(grid, tables).visits(_first_states(mesh, comparison)):
        costs = table.cost.at(mesh.points)
        for axis in axes:
            weighted = visits.reshape(mesh.shape) * _interpolation_errors(mesh, costs, axis)
            errors[axis] += _by_cell(_lines(weighted, axis).sum(axis=1))
    shares, needs = {}, {}
    for axis in axes:
        wanted = _normalised(errors[axis] ** (1 / 3))
        if comparison.target.points is None:
            local = _interpolation_errors(mesh, tables[0].cost.at(mesh.points), axis)
            local = np.where(comparison.clear.reshape(mesh.shape), local, 0.0)
            peaks = _by_cell(_lines(local, axis).max(axis=1))
            wanted = _normalised(np.maximum(wanted, _normalised(np.sqrt(peaks))))
        wanted = _normalised(scipy.ndimage.gaussian_filter1d(wanted, _SMOOTHING_CELLS))
        hedge = _EVEN_SHARE * _normalised(np.diff(mesh.axes[axis])) + _KEPT_SHARE / len(wanted)
        shares[axis] = (1 - _EVEN_SHARE - _KEPT_SHARE) * wanted + hedge
        # With N cells the error is this squared, over N**2. It should be alike on all axes.
        needs[axis] = math.sqrt((errors[axis] / shares[axis] ** 2).sum())
    cells = np.array([len(shares[axis]) for axis in axes])
    groups = _group_counts(cells, np.array(list(needs.values())), growth)
    result = list(mesh.axes)
    for axis, count in zip(axes, groups, strict=True):
        result[axis] = _spread(mesh.axes[axis], shares[axis], count)
    return result


def _group_counts(cells: np.ndarray, needs: Floats, growth: float) -> list[int]:
    """Return the groups of cells on each axis: as it needs them, and more than before in all."""
    factors = _normalised(needs / cells)
    factors = np.maximum(factors, factors.max() / _MOST_IMBALANCE)
    factors *= (growth / factors.prod()) ** (1 / len(cells))
    exact = factors * cells / _GROUP
    groups = np.maximum(np.rint(exact), np.minimum(2, np.ceil(cells / _GROUP)))
    while (groups * _GROUP + 1).prod() <= (cells + 1).prod():
        groups[np.argmax(exact / groups)] += 1
    return [int(count) for count in groups]


def _spread(nodes: Floats, shares: Floats, groups: int) -> Floats:
    """Return new nodes, of which each old cell gets its share."""
    totals = np.concatenate([[0.0], shares.cumsum()])
    ends = np.interp(np.linspace(0, totals[-1], groups + 1), totals, nodes)
    apart = np.diff(ends) > _GROUP * _NARROWEST * abs(nodes).max()
    inner = ends[1:-1][apart[:-1] & apart[1:]]
    return subdivided(np.concatenate([nodes[:1], inner, nodes[-1:]]), _GROUP)


def _first_states(mesh: Mesh, comparison: Comparison) -> Floats:
    """Return a weight for each node: around the target, or else where the value changes most."""
    points = comparison.target.points
    if points is None:
        return _normalised(comparison.node_changes[-1]) ** 2
    nodes, weights = mesh.stencil(points[:, : len(mesh.axes)], mesh.regime(points))
    return np.bincount(nodes.ravel(), abs(weights).ravel(), mesh.size).astype(float)


def _interpolation_errors(mesh: Mesh, costs: Floats, axis: int) -> Floats:
    """Return the error of interpolation along an axis near each node, in the mesh's shape."""
    gaps = np.diff(mesh.axes[axis])
    if len(gaps) < 2:
        return np.zeros(mesh.shape)
    table = np.moveaxis(costs.reshape(mesh.shape), axis, -1)
    with np.errstate(invalid="ignore"):
        errors = abs(np.diff(np.diff(table) / gaps)) * (gaps[:-1] + gaps[1:]) / 16
    errors = np.where(np.isfinite(errors), errors, 0.0)
    errors = np.concatenate([errors[..., :1], errors, errors[..., -1:]], axis=-1)
    return np.moveaxis(errors, -1, axis)


def _lines(table: Floats, axis: int) -> Floats:
    """Return a table with one row for each node of an axis."""
    return np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1)


def _by_cell(at_nodes: Floats) -> Floats:
    return (at_nodes[:-1] + at_nodes[1:]) / 2


def _normalised(weights: Floats) -> Floats:
    """Return weights that sum to 1; equal ones, if all are zero."""
    total = weights.sum()
    return weights / total if total > 0 else np.full(len(weights), 1 / len(weights))


def _continuous(mesh: Mesh) -> list[int]:
    return [int(axis) for axis in np.flatnonzero(~mesh.integer)]
