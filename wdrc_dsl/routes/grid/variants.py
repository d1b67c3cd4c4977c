"""Variants of a discretisation: finer, coarser or wider in one of its parts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.stage.candidates import DEFAULT_POINTS, Candidates
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.requests import AxisRequest, Requests

#: A side of the domain: the axis, and 0 for its lower end or 1 for its upper end.
Side = tuple[int, int]

#: An axis is widened by at most this share of its own number of nodes on each side.
_MOST_ADDED_SHARE = 0.5


def with_axes(grid: Discretisation, axes: Sequence[Floats]) -> Discretisation:
    """Return the discretisation with these nodes for the states."""
    requests = {
        x: AxisRequest.of_nodes(nodes) for x, nodes in zip(grid.problem.x, axes, strict=True)
    }
    return replace(grid, requests={**grid.requests, **requests})


def finer_states(grid: Discretisation) -> Discretisation:
    """Return the discretisation with every cell of the continuous states halved."""
    pairs = zip(grid.mesh.axes, grid.mesh.integer, strict=True)
    return with_axes(grid, [nodes if integer else subdivided(nodes, 2) for nodes, integer in pairs])


def coarser_states(grid: Discretisation) -> Discretisation:
    """Return the discretisation with every other node of the continuous states, and their ends."""
    pairs = zip(grid.mesh.axes, grid.mesh.integer, strict=True)
    axes = [nodes if integer else np.append(nodes[:-1:2], nodes[-1]) for nodes, integer in pairs]
    return with_axes(grid, axes)


def finer_controls(grid: Discretisation) -> Discretisation:
    """Return the discretisation whose scans of the controls and the recourse are twice as fine."""
    programs = [grid.program, grid.program.late] if grid.problem.r else [grid.program]
    requests = {
        u: _finer(grid.requests[u], len(scan), 2)
        for program in programs
        for u, scan in zip(program.problem.u, program.scans, strict=True)
        if len(scan) > 1
    }
    return _with_requests(grid, requests)


def disturbance_line(grid: Discretisation) -> Floats | None:
    """Return the points of all the sets that move mass, in order, if they lie on a line."""
    moving = [program.candidates for program in grid.program.by_set if program.noise.transports]
    if not (moving and all(candidates.on_line for candidates in moving)):
        return None
    return np.unique(np.concatenate([candidates.points for candidates in moving]))


def finer_disturbances(grid: Discretisation) -> Discretisation:
    """Return the discretisation with more disturbance points: four times as many on a line."""
    symbols = grid.problem.w
    line = disturbance_line(grid)
    if line is not None:
        # All the gaps are divided, also the short ones between the rungs of the ladders.
        return _with_requests(grid, {symbols[0]: AxisRequest.of_nodes(subdivided(line, 4))})
    default = DEFAULT_POINTS[min(len(symbols), max(DEFAULT_POINTS))]
    requests = {w: _finer(grid.requests[w], grid.requests[w].count or default, 2) for w in symbols}
    return _with_requests(grid, requests)


def climbing(grid: Discretisation) -> Discretisation:
    """Return the discretisation whose adversary also climbs from its points to the worst ones."""
    fixed = with_axes(grid, grid.mesh.axes)
    return _Climbing(**{own.name: getattr(fixed, own.name) for own in fields(fixed)})


def widened(grid: Discretisation, reaches: Mapping[Side, float]) -> Discretisation:
    """Return the discretisation with nodes added as far as `reaches` beyond some sides."""
    axes = list(grid.mesh.axes)
    for (axis, end), reach in reaches.items():
        nodes = grid.mesh.axes[axis]
        if grid.mesh.integer[axis]:
            steps = np.arange(1.0, math.ceil(reach) + 1)
        else:
            steps = _steps_beyond(nodes, end, reach)
        if end == 0:
            axes[axis] = np.concatenate([nodes[0] - steps[::-1], axes[axis]])
        else:
            axes[axis] = np.concatenate([axes[axis], nodes[-1] + steps])
    # A gate may depend on the box to which next states are clipped, so it is made again.
    return replace(with_axes(grid, axes), problem=grid.problem.declared)


def subdivided(nodes: Floats, parts: int) -> Floats:
    """Return the nodes with each cell divided into equal parts."""
    places = np.arange(parts * (len(nodes) - 1) + 1) / parts
    return np.interp(places, np.arange(len(nodes)), nodes)


def _steps_beyond(nodes: Floats, end: int, reach: float) -> Floats:
    """Return the distances of new nodes from an end: at its spacing, unless they are too many."""
    gap = nodes[-1] - nodes[-2] if end else nodes[1] - nodes[0]
    count, most = max(1, round(reach / gap)), math.ceil(_MOST_ADDED_SHARE * len(nodes))
    if reach < gap:
        return np.array([reach])
    if count <= most:
        return gap * np.arange(1, count + 1)
    shares = np.arange(1, most + 1) / most
    return gap * most * shares + (reach - gap * most) * shares**2


def _finer(request: AxisRequest, count: int, parts: int) -> AxisRequest:
    """Return a request for `count` values, with each gap divided into parts."""
    if request.nodes is not None:
        return AxisRequest.of_nodes(subdivided(request.nodes, parts))
    count = parts * (count - 1) + 1
    if request.ends is None:
        return AxisRequest(count)
    return AxisRequest.of_nodes(np.linspace(request.ends[0], request.ends[1], count))


def _with_requests(grid: Discretisation, requests: Requests) -> Discretisation:
    """Return the discretisation with other requests, which must not change the default mesh."""
    fixed = with_axes(grid, grid.mesh.axes)
    return replace(fixed, requests={**fixed.requests, **requests})


class _ClimbingProgram(StageProgram):
    @cached_property
    def candidates(self) -> Candidates:
        return replace(super().candidates, exchange=True)


class _Climbing(Discretisation):
    @cached_property
    def program(self) -> StageProgram:
        plain = super().program
        return _ClimbingProgram(**{own.name: getattr(plain, own.name) for own in fields(plain)})
