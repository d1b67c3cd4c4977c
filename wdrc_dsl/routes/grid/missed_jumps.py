"""Test the controls of a solve where the search cannot try every jump of the cost.

The steps of a floor, the points that samples name and the steps of integer recourse can be too many
to try. So at a spread of states and stages, each continuous control that has such jumps is scanned
far more densely than in the search, with the other controls held. The scan then closes in on its
best points. If it finds a lower cost than the search does, the search has missed a jump.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, evenly_chosen, largest, repeated_rows, spread
from wdrc_dsl.compiler.feasibility import violations
from wdrc_dsl.compiler.functions import Function, stage_lowering
from wdrc_dsl.compiler.roots import switching_symbols
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.language.shared import distinct_parts
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.stages import Stage, Stages
from wdrc_dsl.routes.grid.table import StageTable
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.recourse import integer_limits
from wdrc_dsl.routes.stage.step import Effort

_STAIRS = (sympy.floor, sympy.ceiling, sympy.Mod, sympy.frac)
#: The most stages and states that are tested.
_MOST_STAGES, _MOST_STATES = 2, 5
#: The search tries the points of so many samples in any case.
_FEW_SAMPLES = 16
#: The dense scan has so many cells, and fewer where each worst case takes a search of its own.
_CELLS, _CELLS_WITH_EXCHANGE = 1024, 192
#: One in so many is split again, for so many rounds.
_CELLS_PER_KEPT, _ROUNDS = 64, 5
#: A cell is split into so many parts.
_PARTS = 8
#: The centres of the parts of a cell and of its two neighbours, in widths of a part.
_OFFSETS = np.arange(-1.5 * _PARTS, 1.5 * _PARTS) + 0.5
#: A lower cost counts beyond these shares of the spread of the scanned costs, and of their size.
_LEAST_GAIN, _SEARCH_ERROR = 1e-5, 1e-8


def missed_jump_warnings(grid: Discretisation, tables: Sequence[StageTable]) -> Iterator[str]:
    """Yield a warning for each control that a dense scan improves."""
    if grid.backend != "native":
        return
    columns = _crowded_controls(grid.problem)
    if not columns or grid.program.inner_maximum == "local":  # That has its own warning.
        return
    stages, gains = Stages(grid, neighbours=False), dict.fromkeys(columns, 0.0)
    for index in evenly_chosen(len(tables), _MOST_STAGES):
        table = tables[index]
        goes_on = ~grid.stopping.holds(grid.mesh.points, table.time)
        nodes = np.flatnonzero(goes_on & np.isfinite(table.cost.costs))
        if len(nodes) == 0:
            continue
        nodes = nodes[evenly_chosen(len(nodes), _MOST_STATES)]
        stage, cost_to_go = stages.before(table.cost_to_go, table.time)
        if _needs_cone_programs(stage, cost_to_go, table.time):
            continue
        points, start = grid.mesh.points[nodes], table.controls[nodes]
        # An iteration's last controls are best for the values before the last, so they are renewed.
        is_finite = grid.problem.horizon is not None
        operator = stage.step.policy_operator if is_finite else stage.step.bellman_operator
        found = operator(points, cost_to_go, table.time, start, Effort(0.0))
        for row in np.flatnonzero(np.isfinite(found.values)):
            for column in columns:
                costs = _scan(
                    stage, cost_to_go, table.time, points[row], found.controls[row], column
                )
                gain = found.values[row] - costs.min(initial=np.inf)
                if gain > _LEAST_GAIN * spread(costs) + _SEARCH_ERROR * largest(costs):
                    gains[column] = max(gains[column], gain)
    for column, gain in gains.items():
        if gain > 0:
            yield (
                f"The cost has more jumps in '{grid.problem.u[column]}' than the search tries, and "
                f"it missed one that is better by {gain:.2g} in a stage. Give that control more "
                "points in `grid`, or narrower bounds."
            )


def _crowded_controls(problem: Problem) -> list[int]:
    """Return the columns of the continuous controls whose jumps may be too many to try."""
    if all(symbol.is_integer for symbol in problem.u):
        return []
    parts = problem.stage_parts
    if problem.horizon is not None and switching_symbols((problem.terminal,)):
        following = dict(zip(problem.x, problem.dynamics, strict=True))
        parts = (*parts, problem.terminal.xreplace(following))
    switching = switching_symbols(parts)
    sources: list[sympy.Basic] = list(integer_limits(problem))
    if not switching.isdisjoint(problem.u):
        sources += [part for part in distinct_parts(parts) if isinstance(part, _STAIRS)]
    used = {symbol for source in sources for symbol in source.free_symbols}
    has_many_samples = any(
        not noise.transports and len(noise.samples) > _FEW_SAMPLES for noise in problem.noises
    )
    if has_many_samples and not switching.isdisjoint(problem.w):
        used |= switching
    return [j for j, symbol in enumerate(problem.u) if symbol in used and not symbol.is_integer]


def _needs_cone_programs(stage: Stage, cost_to_go: CostToGo, time: int) -> bool:
    """Return whether each scanned control would take a cone program, which is too slow."""
    structures = [own.inner.structure(cost_to_go, time) for own in stage.grid.program.by_set]
    return any(found is not None and not found.has_affine_pieces for found in structures)


def _scan(
    stage: Stage, cost_to_go: CostToGo, time: int, point: Floats, best: Floats, column: int
) -> Floats:
    """Return the costs of the feasible controls that a dense scan of one control tries."""
    program = stage.grid.program.by_set[stage.problem.set_at(time, point)]
    lower = stage_lowering(program.problem, time)
    level = program.levels(lower)[program.order.index(column)]
    low, high = Function(lower.graph, [level.lower, level.upper])(point, best)
    if not 0 < high - low < np.inf:
        return np.empty(0)
    cells = _CELLS_WITH_EXCHANGE if program.has_exchange else _CELLS
    width = (high - low) / cells
    seen: list[Floats] = [np.empty(0)]
    places = low + width * (np.arange(cells) + 0.5)
    for _ in range(_ROUNDS):
        points, controls = repeated_rows(point, best, len(places))
        controls[:, column] = places
        broken = violations(program.problem, points, controls, program.candidates.support, time)
        allowed = (broken <= 0).all(axis=1) & (low < places) & (places < high)
        if not allowed.any():
            break
        arguments = points[allowed], cost_to_go, time, controls[allowed], Effort(0.0)
        costs = stage.step.policy_operator(*arguments).values
        seen.append(costs)
        width /= _PARTS
        kept = places[allowed][np.argsort(costs)[: cells // _CELLS_PER_KEPT]]
        places = np.unique(kept[:, None] + width * _OFFSETS)
    return np.concatenate(seen)
