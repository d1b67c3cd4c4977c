"""What an adversary would gain at the boundary of a stop that it cannot locate.

With recourse, or with integer and continuous disturbances together, mass moves only to candidate
points. If the loss jumps at a point b between them, the adversary would rather go to b. By the dual
of the worst case, one stage then gains at most

    sum_i weight_i * max(0, loss(b) - price * d(b, sample_i)**p - best_i),

where best_i is the same difference at the sample's atom. The jumps are found by bisection along a
few lines through the support, at a spread of states and stages. So the result is an estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from wdrc_dsl.arrays import Floats, Ints, evenly_chosen, spread
from wdrc_dsl.compiler.functions import distances
from wdrc_dsl.routes.grid.adversary import loss_function, uses_of_sets, worst_cases
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.table import StageTable
from wdrc_dsl.routes.stage.program import StageProgram

#: The most stages and states that are tested, and samples through which lines pass.
_MOST_STAGES, _MOST_STATES, _MOST_LINES = 3, 12, 4
#: A line has so many segments, and each is halved so many times.
_SEGMENTS, _BISECTIONS = 128, 24
#: A change of the loss that outlasts the halvings is a jump above this share of the losses' spread.
_LEAST_JUMP = 1e-3
#: A gain above this share of that spread gets a warning.
_WORTH_A_WARNING = 1e-4
#: A change up to this share of a loss may be the error of the search for the recourse.
_SEARCH_ERROR = 1e-8


def boundary_warnings(grid: Discretisation, tables: Sequence[StageTable]) -> Iterator[str]:
    """Yield a warning if the worst case falls short of a jump of the loss."""
    gain = boundary_gain(grid, tables, _WORTH_A_WARNING)
    if gain > 0:
        name = next(v.name for v in grid.problem.disturbances if not v.symbols[0].is_integer)
        yield (
            f"The loss jumps between the points of '{name}', as at the boundary of a stop, so the "
            f"worst case may be too mild by about {gain:.2g} a stage. Pass accuracy=, or "
            f"give '{name}' more points in `grid`."
        )


def boundary_gain(grid: Discretisation, tables: Sequence[StageTable], least: float = 0.0) -> float:
    """Return the largest gain in a stage, of those above the share `least` of a loss's spread."""
    problem = grid.problem
    if grid.backend != "native" or problem.gate is None:
        return 0.0
    integers = sum(bool(symbol.is_integer) for symbol in problem.w)
    locates_boundaries = not problem.r and integers == 0
    if locates_boundaries or integers == len(problem.w):
        return 0.0
    if not problem.gate.uses(problem.w + problem.r):
        return 0.0
    gains = [0.0]
    for program, uses in uses_of_sets(grid, tables):
        if program.noise.transports and not program.candidates.complete:
            for index in evenly_chosen(len(uses), _MOST_STAGES):
                table, nodes = uses[index]
                gains.append(_gain_in_stage(grid, program, table, nodes, least))
    return max(gains)


def _gain_in_stage(
    grid: Discretisation, program: StageProgram, table: StageTable, nodes: Ints, least: float
) -> float:
    noise, constants = program.noise, program.problem.parameter_values
    nodes = nodes[np.isfinite(table.cost.costs[nodes])]
    if len(nodes) == 0 or not np.isfinite(program.support).all():
        return 0.0
    nodes = nodes[evenly_chosen(len(nodes), _MOST_STATES)]
    losses, segments, largest_gain = loss_function(grid, table), _segments(program), 0.0
    points, controls = grid.mesh.points[nodes], table.controls[nodes]
    with np.errstate(all="ignore"):
        found = [
            _jumps(partial(losses, *pair), segments) for pair in zip(points, controls, strict=True)
        ]
    if not any(len(jumps) > 0 for jumps, _ in found):
        return 0.0
    worst = worst_cases(program, table, points, controls)
    for state, (jumps, scale) in enumerate(found):
        if len(jumps) == 0:
            continue
        loss = partial(losses, points[state], controls[state])
        price, atoms = worst.multipliers[state], worst.atoms[state, : len(noise.samples)]
        with np.errstate(all="ignore"):
            moved = distances(atoms, noise.samples, noise.metric, constants)
            best = loss(atoms) - np.where(moved > 0, price * moved**noise.p, 0.0)
            needed = distances(jumps[:, None], noise.samples, noise.metric, constants)
            advantages = loss(jumps)[:, None] - price * needed**noise.p - best
            gain = float(noise.weights @ np.fmax(advantages, 0).max(axis=0))
        if gain > least * scale:
            largest_gain = max(largest_gain, gain)
    return largest_gain


def _segments(program: StageProgram) -> Floats:
    """Return segments (segment, end, axis) that cross the support along each continuous axis."""
    samples, lines = program.noise.samples, []
    origins = samples[evenly_chosen(len(samples), _MOST_LINES)]
    for column, symbol in enumerate(program.problem.w):
        if not symbol.is_integer:
            points = np.repeat(origins[:, None], _SEGMENTS + 1, axis=1)
            low, high = program.support[:, column]
            points[..., column] = np.linspace(low, high, _SEGMENTS + 1)
            lines.append(points)
    distinct = np.unique(np.concatenate(lines), axis=0)
    return np.stack([distinct[:, :-1], distinct[:, 1:]], axis=2).reshape(-1, 2, samples.shape[1])


def _jumps(loss: Callable[[Floats], Floats], segments: Floats) -> tuple[Floats, float]:
    """Return the points on both sides of each jump, and the spread of the losses."""
    values = loss(segments)
    scale = spread(values)
    for _ in range(_BISECTIONS):
        least = _LEAST_JUMP * scale + _SEARCH_ERROR * abs(values).max(axis=1)
        changing = np.isfinite(values).all(axis=1) & (np.ptp(values, axis=1) > least)
        segments, values = segments[changing], values[changing]
        if len(segments) == 0:
            break
        middles, rows = segments.mean(axis=1), np.arange(len(segments))
        at_middles = loss(middles)
        # The middle replaces the end whose loss is nearer to its own.
        ends = abs(values - at_middles[:, None]).argmin(axis=1)
        segments[rows, ends], values[rows, ends] = middles, at_middles
    return segments.reshape(-1, segments.shape[-1]), scale
