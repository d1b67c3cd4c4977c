"""Estimate the error of a solution on a grid, by solving again on other grids.

The error is the sum of those of the states, the controls, the disturbance points, the domain and
the iteration. `convergence` explains how a sequence of solves gives each one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from wdrc_dsl.errors import WdrcError
from wdrc_dsl.progress import Progress
from wdrc_dsl.routes.check import Check, unknown_error
from wdrc_dsl.routes.grid import variants
from wdrc_dsl.routes.grid.adversary import support_warnings
from wdrc_dsl.routes.grid.boundary_gain import boundary_gain
from wdrc_dsl.routes.grid.convergence import EDGE_SHARE, Target
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.missed_jumps import missed_jump_warnings
from wdrc_dsl.routes.grid.parts import Part, other_parts, states_part
from wdrc_dsl.routes.grid.trials import Trial, Trials, compare
from wdrc_dsl.routes.options import Options
from wdrc_dsl.routes.report import Report
from wdrc_dsl.routes.task import make_task

if TYPE_CHECKING:
    from wdrc_dsl.routes.grid.answer import GridAnswer

#: What "everywhere" means for a value that is infinite in places.
EDGE_REMARK = (
    "The estimate leaves out the states of infinite value, whose edge moves with the grid, and a "
    f"band of about {EDGE_SHARE:.0%} of the domain's width beside them."
)
#: An axis needs so many nodes to be thinned twice.
FEWEST_NODES = 5

#: The iteration error of a trial, as a share of the value's range.
_TRIAL_SHARE = 1e-8
#: The cells are halved so many times, and further if the value does not yet converge.
_HALVINGS, _MOST_HALVINGS = 2, 4
#: It converges well enough once the estimate is within this factor of the change that was seen.
_SHARP_FACTOR = 2.5
#: The most nodes of the first finer mesh, and of later ones. Coarser meshes make up for the rest.
_MOST_NODES_FIRST, _MOST_NODES_LATER = 300_000, 50_000
#: A node counts so many times where each Bellman step is slow.
_SLOW_FACTOR = 100


def estimate_error(answer: GridAnswer, target: Target, iteration_error: float) -> Check:
    """Return the check of an answer."""
    grid, problem = answer.grid, answer.problem
    method = "policy_iteration" if problem.horizon is None else "backward_induction"
    given = Trial(answer, Report(method, grid.backend, error_bound=iteration_error), [])
    task = make_task(problem, Options(method), answer.policy)
    with Progress(f"checking {problem.name}", None) as progress:
        trials = Trials(task, progress, type(answer), _TRIAL_SHARE * (given.scale or 1.0))
        try:
            base = trials.solve(variants.with_axes(grid, grid.mesh.axes), given)
        except WdrcError as error:
            return unknown_error(f"Could not solve the model again: {error}")
        parts = {}
        if not grid.mesh.integer.all():
            parts["states"] = _halved_states(trials, base, target)
        parts.update(other_parts(trials, base, target))
    # The solve with a tight tolerance shows how much of the iteration's bound is really there.
    own = compare([given, base], grid.mesh, target)
    iteration = min(own.change(0) + base.iteration_error, given.iteration_error)
    check = assemble(base, parts, iteration)
    if not (own.has_infinite_values or any(part.infinite for part in parts.values())):
        return check
    if target.points is not None:
        reason = "The value is infinite at a given state, or turns so on another grid."
        return replace(check, _unknown=(reason, *check._unknown))
    if grid.mesh.integer.all() and own.has_infinite_values:
        reason = "The value is infinite at some states."
    else:
        reason = "The value is infinite at some states, and their edge moves with the grid."
    remark = f"Away from them the error is about {check.error:.2g}. Pass `at` to check states."
    remarks = (remark,) if math.isfinite(check.error) else ()
    return replace(check, _unknown=(reason, *check._unknown), _remarks=remarks)


def assemble(trial: Trial, parts: Mapping[str, Part], iteration_error: float) -> Check:
    """Return the check of a solve whose parts have been tried."""
    errors = {name: part.error for name, part in parts.items()}
    gap = max(program.inner.proof_gap for program in trial.grid.program.by_set)
    gap += boundary_gain(trial.grid, trial.answer.tables)
    if gap > 0:  # What a worst case falls short by can recur at every stage.
        errors["worst case"] = gap * trial.duration
    noise = 2 * (iteration_error + trial.iteration_error)
    notable = [name for name, part in parts.items() if part.change > noise or part.unknown]
    return Check(
        {name: part.change for name, part in parts.items()},
        max(notable, key=errors.__getitem__, default=None),
        (),
        {name: part.tried for name, part in parts.items()},
        {**errors, "iteration": iteration_error},
        tuple(_reasons_unknown(trial, parts, iteration_error)),
    )


def _reasons_unknown(
    trial: Trial, parts: Mapping[str, Part], iteration_error: float
) -> Iterator[str]:
    if trial.report.inner_maximum == "local":
        yield "The worst case is only a local maximum, and the true one may be worse."
    yield from support_warnings(trial.grid, trial.answer.tables)
    if trial.answer.policy is None:
        yield from missed_jump_warnings(trial.grid, trial.answer.tables)
    if trial.local:
        yield "The solver's optimum is only local, and better controls may exist."
    if not math.isfinite(iteration_error):
        yield "The iteration did not converge."
    for part in parts.values():
        if part.unknown is not None:
            yield part.unknown
    if any(math.isinf(part.error) and part.unknown is None for part in parts.values()):
        yield "Too few values are finite on every grid to see them converge."


def _halved_states(trials: Trials, base: Trial, target: Target) -> Part:
    """Return the error of the mesh, from at least three: finer ones as far as they are cheap."""
    sequence, place = [base], 0
    try:
        for halving in range(_MOST_HALVINGS):
            finest = sequence[-1]
            if not _may_halve(finest.grid, first=halving == 0):
                break
            if halving >= _HALVINGS and _converges(sequence, target):
                break
            sequence.append(trials.solve(variants.finer_states(finest.grid), finest))
        while len(sequence) < 3 and _shortest_axis(sequence[0].grid) > 2:
            sequence.insert(0, trials.solve(variants.coarser_states(sequence[0].grid), base))
            place += 1
    except WdrcError as error:
        return Part.failed("other state nodes", error)
    tried = f"cells {2 ** (len(sequence) - 1 - place)} times as fine"
    if sequence[-1] is base:
        tried = "coarser cells"
    if len(sequence) < 3:
        return Part(tried, math.nan, math.inf, "The grid has too few nodes to show convergence.")
    comparison = compare(sequence, sequence[-1].grid.mesh, target)
    return states_part(tried, sequence[-1], comparison, place)


def _converges(sequence: list[Trial], target: Target) -> bool:
    """Return whether the error of the first solve is known to within a small factor."""
    comparison = compare(sequence, sequence[-1].grid.mesh, target)
    return comparison.error(0) <= _SHARP_FACTOR * comparison.change(0) + comparison.noise


def _may_halve(grid: Discretisation, first: bool) -> bool:
    """Return whether a mesh with half the spacing is affordable, or else indispensable."""
    if first and _shortest_axis(grid) < FEWEST_NODES:
        return True
    mesh = grid.mesh
    size = mesh.size * math.prod(2 - 1 / len(mesh.axes[a]) for a in np.flatnonzero(~mesh.integer))
    if grid.backend == "pyomo" or grid.program.has_exchange:
        size *= _SLOW_FACTOR
    return size <= (_MOST_NODES_FIRST if first else _MOST_NODES_LATER)


def _shortest_axis(grid: Discretisation) -> int:
    """Return the fewest nodes of a continuous state."""
    return min(len(grid.mesh.axes[axis]) for axis in np.flatnonzero(~grid.mesh.integer))
