"""What a user must be told about the worst case: a search that is local, and a support cut short.

A cut matters if some point w beyond it breaks the constraint of the worst case's dual,

    loss(w) - price * d(w, sample)**p <= loss(atom) - price * d(atom, sample)**p,

where the atom is the point to which the sample moves. The adversary would then rather go to w. This
is tested at points on a few rays beyond the cut, at a spread of states and stages.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, Ints, evenly_chosen, largest, repeated_rows
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.functions import Function, distances, stage_lowering
from wdrc_dsl.errors import SolveError
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.table import StageTable, TabulatedCost
from wdrc_dsl.routes.stage.cost_to_go import ExpressionCost
from wdrc_dsl.routes.stage.inner_maximum import KINDS, Verdict
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import BellmanStep, Effort
from wdrc_dsl.routes.stage.support import far_box

#: The most stages, states and samples at which a cut is tested.
_MOST_STAGES, _MOST_STATES, _MOST_SAMPLES = 5, 33, 200
#: The points lie beyond a cut by these multiples of the width of the range.
_BEYOND = np.geomspace(1e-4, 1e4, 25)
#: A cut matters if passing it gains this share of the spread of the losses.
_WORTH_A_WARNING = 1e-4
#: Mass has left for infinity if it is at this share of the way to the far box.
_ESCAPED = 0.5

#: A solved stage, and the nodes at which one ambiguity set applies and the process goes on.
_Use = tuple[StageTable, Ints]


def worst_case_verdict(grid: Discretisation, tables: Sequence[StageTable]) -> Verdict:
    """Return how the worst case was found, at the stage where that was least reliable."""
    # Only the last stage can have an expression as its cost to go, so two stages stand for all.
    if grid.problem.selector is None:
        tables = tables[0], tables[-1]
    verdicts = []
    for program, uses in uses_of_sets(grid, tables):
        for table, _ in uses[0], uses[-1]:
            verdicts.append(program.inner.verdict_at(table.cost_to_go, table.time))
    return max(verdicts, key=lambda verdict: KINDS.index(verdict.kind))


def local_warnings(grid: Discretisation, verdict: Verdict) -> Iterator[str]:
    """Yield a warning if the worst case is only a local maximum."""
    if verdict.kind == "local":
        names = ", ".join(f"'{variable.name}'" for variable in grid.problem.disturbances)
        yield (
            f"The worst case over {names} is a local maximum, and may be too mild, since "
            f"{verdict.obstacle}. To test it, give the disturbance's points as arrays in the grid."
        )


def support_warnings(grid: Discretisation, tables: Sequence[StageTable]) -> Iterator[str]:
    """Yield a warning for each cut that matters. Raise an error if the worst case is infinite."""
    problem = grid.problem
    if np.isfinite(problem.support).all() or not any(noise.transports for noise in problem.noises):
        return
    found = [_cut_warnings(grid, program, uses) for program, uses in uses_of_sets(grid, tables)]
    yield from dict.fromkeys(chain.from_iterable(found))


def uses_of_sets(
    grid: Discretisation, tables: Sequence[StageTable]
) -> list[tuple[StageProgram, list[_Use]]]:
    """Return the program of each set that applies somewhere, with the stages at which it does."""
    uses = defaultdict[int, list[_Use]](list)
    for table in tables:
        nodes = np.flatnonzero(~grid.stopping.holds(grid.mesh.points, table.time))
        for rows, index in grid.problem.set_groups(table.time, grid.mesh.points[nodes]):
            uses[index].append((table, nodes[rows]))
    return [(grid.program.by_set[index], own) for index, own in uses.items()]


def _cut_warnings(grid: Discretisation, program: StageProgram, uses: list[_Use]) -> Iterator[str]:
    """Yield the warnings of `support_warnings` for one set."""
    problem, noise = program.problem, program.noise
    if not noise.transports:
        return
    support = program.support
    cuts = [tuple(cut) for cut in np.argwhere(np.isinf(problem.support) & np.isfinite(support))]
    if not cuts and noise.spends_budget:
        return
    if problem.r and grid.backend != "native":  # The test needs the native search for recourse.
        for side, column in cuts:
            yield (
                f"The support of '{problem.w[column]}' is open, but its grid ends at "
                f"{support[side, column]:g}, so the worst case may be too mild. {_remedy(program)}"
            )
        return
    for index in evenly_chosen(len(uses), _MOST_STAGES):
        table, nodes = uses[index]
        finite = nodes[np.isfinite(table.cost.costs[nodes])]
        if len(finite) == 0:
            continue
        nodes = finite[evenly_chosen(len(finite), _MOST_STATES)]
        points, controls = grid.mesh.points[nodes], table.controls[nodes]
        worst = worst_cases(program, table, points, controls)
        _require_no_escape(program, table, points, worst)
        for side, column in list(cuts):
            if _cut_matters(grid, program, table, points, controls, worst, side, column):
                cuts.remove((side, column))
                yield (
                    f"The support of '{problem.w[column]}' is open, but its grid ends at "
                    f"{support[side, column]:g}, and the worst case would go further. So it is too "
                    f"mild. {_remedy(program)}"
                )


def _remedy(program: StageProgram) -> str:
    if program.inner.has_pieces:
        return "Leave the disturbance out of the grid: this model is solved on the open support."
    return "Widen the grid, or declare the support if it does end there."


def _native_step(program: StageProgram) -> BellmanStep:
    from wdrc_dsl.routes.grid.native.recourse import native_step

    return native_step(program)


def worst_cases(
    program: StageProgram, table: StageTable, points: Floats, controls: Floats
) -> Distributions:
    """Return the worst cases from the native step, whose atom i comes from sample i."""
    step = _native_step(program)
    return step.policy_operator(points, table.cost_to_go, table.time, controls, Effort(0.0)).worst


def _require_no_escape(
    program: StageProgram, table: StageTable, points: Floats, worst: Distributions
) -> None:
    """Raise an error if a penalty does not keep mass from going ever further out."""
    problem, noise, support = program.problem, program.noise, program.support
    if noise.spends_budget:
        return
    moves = worst.atoms[:, :-1] - noise.samples
    for side, far in zip(support, far_box(noise, support), strict=True):
        is_open = np.isinf(side)
        escaped = moves[..., is_open] / (far - noise.samples)[:, is_open] > _ESCAPED
        if escaped.any():
            state, _, column = np.argwhere(escaped)[0]
            symbol = problem.w[np.flatnonzero(is_open)[column]]
            raise SolveError(
                f"the worst case at {problem.where(points[state], table.time)} is infinite, or too "
                f"large to compute: the loss grows faster than the penalty as '{symbol}' moves "
                "out. Raise the penalty or the order p, or declare support=(low, high)."
            )


def _cut_matters(
    grid: Discretisation,
    program: StageProgram,
    table: StageTable,
    points: Floats,
    controls: Floats,
    worst: Distributions,
    side: int,
    column: int,
) -> bool:
    """Return whether the adversary gains by passing one side of the range, at some state."""
    problem, noise, support = program.problem, program.noise, program.support
    # Half of the tested samples are those whose atoms come closest to the cut.
    count, outward = len(noise.samples), 1 if side else -1
    closest = np.argsort(-(outward * worst.atoms[:, :count, column]).max(axis=0))
    chosen = np.union1d(closest[: _MOST_SAMPLES // 2], evenly_chosen(count, _MOST_SAMPLES // 2))
    samples, weights = noise.samples[chosen], noise.weights[chosen]
    ends = support[side, column] + outward * np.ptp(support[:, column]) * _BEYOND
    if problem.w[column].is_integer:
        ends = np.unique(outward * np.ceil(outward * ends))

    for state, (point, control) in enumerate(zip(points, controls, strict=True)):
        atoms = worst.atoms[state, chosen]
        probes = _probes(samples, atoms, problem.support, column, ends)
        trials = np.concatenate([atoms[None], samples[None], probes])
        with np.errstate(all="ignore"):
            losses = loss_function(grid, table)(point, control, trials)
            distance = distances(trials, samples, noise.metric, problem.parameter_values)
            charges = np.exp(np.log(worst.multipliers[state]) + noise.p * np.log(distance))
            gains = losses - np.nan_to_num(charges, posinf=np.inf)
            masses = weights
            if noise.spends_budget:
                masses = np.minimum(weights, (noise.size / distance[2:]) ** noise.p)
            advantages = masses * (gains[2:] - gains[0])
            spread = largest(losses[:2] - losses[0, 0])
            rounding = 1e3 * np.spacing(largest(losses[:2]))
        if np.fmax(advantages, 0).max(axis=0).sum() > _WORTH_A_WARNING * spread + rounding:
            return True
    return False


def _probes(samples: Floats, atoms: Floats, support: Floats, column: int, ends: Floats) -> Floats:
    """Return points (probe, sample, axis) whose coordinate `column` is at each of the `ends`.

    The other coordinates stay at the atom, go on in the direction of its move, or move as far as
    that coordinate does, all up or all down.
    """
    lengths = (ends[:, None] - atoms[:, column])[..., None]
    moves = atoms - samples
    onward = np.divide(
        moves, moves[:, [column]], np.zeros_like(moves), where=moves[:, [column]] != 0
    )
    directions: list[float | Floats] = [0.0] if atoms.shape[1] == 1 else [0.0, onward, 1.0, -1.0]
    probes = np.stack([np.clip(atoms + lengths * direction, *support) for direction in directions])
    probes[..., column] = ends[:, None]
    return probes.reshape(-1, *atoms.shape)


def loss_function(
    grid: Discretisation, table: StageTable
) -> Callable[[Floats, Floats, Floats], Floats]:
    """Return the stage's cost plus the discounted cost to go, as a function.

    It takes one point, its controls, and disturbances on the last axis.
    """
    problem, cost_to_go = grid.problem, table.cost_to_go
    lower = stage_lowering(problem, table.time)
    cost = lower.graph.scale(problem.sign, lower(problem.stage_term))
    if isinstance(cost_to_go, ExpressionCost):
        cost = lower.graph.apply(op.ADD, cost, cost_to_go.discounted_node(lower))
    goes_on = sympy.Or(*problem.continues) if problem.continues else sympy.true
    function = Function(lower.graph, [cost, lower(goes_on), *map(lower, problem.dynamics)])
    step = _native_step(grid.program.by_set[0]) if problem.r else None

    def losses_at(point: Floats, control: Floats, disturbances: Floats) -> Floats:
        rows_of_w = disturbances.reshape(-1, len(problem.w))
        recourse: Floats = np.zeros((len(rows_of_w), 0))
        if step is not None:
            repeated = repeated_rows(point, control, len(rows_of_w))
            arguments = *repeated, rows_of_w, cost_to_go, table.time, Effort(0.0)
            recourse = step.best_recourse(*arguments)
        outputs = function(point, control, rows_of_w, recourse)
        losses, counts, next_states = outputs[:, 0], outputs[:, 1] != 0, outputs[:, 2:]
        if isinstance(cost_to_go, TabulatedCost) and problem.discount > 0:
            defined = np.isfinite(next_states).all(axis=1)
            rows = defined & counts
            regime = np.tile(point[len(problem.x) :], (rows.sum(), 1))
            following = np.hstack([next_states[rows], regime])
            losses[rows] += problem.discount * grid.mesh.interpolate(cost_to_go.expected, following)
            losses[~defined] = np.nan
        losses[np.isnan(recourse).any(axis=1)] = np.inf
        return losses.reshape(disturbances.shape[:-1])

    return losses_at
