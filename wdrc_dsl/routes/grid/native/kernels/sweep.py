"""The kernels' entry point: one Bellman step at each of a run of states x,

    value(x) = min over u of max over Q of E_Q[cost(x, u, w) + discount * v(f(x, u, w))].

Here v is the cost-to-go, f is the dynamics, and Q ranges over the ambiguity set. To evaluate a
policy, the controls u are given and only the maximum is taken.
"""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.controls import set_control
from wdrc_dsl.routes.grid.native.kernels.exchange import start_exchange
from wdrc_dsl.routes.grid.native.kernels.inputs import INFEASIBLE, NOMINAL
from wdrc_dsl.routes.grid.native.kernels.interpreter import run_columns, run_scalars
from wdrc_dsl.routes.grid.native.kernels.jit import kernel
from wdrc_dsl.routes.grid.native.kernels.objective import (
    keep_if_best,
    objective,
    remember_worst_case,
)
from wdrc_dsl.routes.grid.native.kernels.search import search, try_controls
from wdrc_dsl.routes.grid.native.kernels.workspace import NO_FAULT, NONE, Job, Workspace


@kernel
def reset_worst_case(work: Workspace) -> None:
    """Drop every warm start, so that the adversary leaves the samples where they are."""
    known, worst, samples = work.assignments, work.worst, work.candidates.sample_columns
    known.within, known.beyond = 0, NONE
    worst.split, worst.penalty, worst.multiplier = 0, 0.0, 0.0
    for i in range(len(samples)):
        known.columns[0, i], known.costs[0, i] = samples[i], 0.0
        worst.columns[i], worst.weights[i] = samples[i], work.ambiguity.weights[i]
        work.reweighting.order[i] = i
    extra_atom = len(samples)
    worst.columns[extra_atom], worst.weights[extra_atom] = samples[0], 0.0
    if work.ambiguity.kind != NOMINAL:
        remember_worst_case(work)


@kernel
def solve_states(work: Workspace, job: Job, start: int, stop: int) -> tuple[int, int, int]:
    """Solve the states from `start` to `stop`, or to the first fault.

    `start` must begin a block, or follow the state that the workspace solved last.
    Return the fault's kind, its index and its state. The kind is `NO_FAULT` if all went well.
    """
    tape, best, fault = work.tape, work.best, work.fault
    atoms, dimension = best.atoms.shape
    fault.kind = NO_FAULT
    run_columns(work, tape.point_code, 0, work.candidates.shared)
    for state in range(start, stop):
        if state % job.block == 0:
            reset_worst_case(work)
        if work.candidates.exchange:
            for i in range(atoms):
                for j in range(dimension):
                    best.atoms[i, j] = job.atoms[state, i, j]
            start_exchange(work, job.splits[state])
        for j in range(tape.first_control):
            work.scalars[j] = job.points[state, j]
        run_scalars(tape.scalar_code, 0, tape.segments[1], work.scalars)
        work.cells.offset, best.value = job.offsets[state], np.inf

        controls = job.controls[state]
        has_controls = len(controls) == 0 or not math.isnan(controls[0])
        if job.optimise:
            if has_controls:
                try_controls(work, controls)
            search(work)
        elif has_controls:
            for level in range(len(controls)):
                set_control(work, level, controls[level])
            objective(work, np.inf)
        else:
            keep_if_best(work, INFEASIBLE)
        if fault.kind != NO_FAULT:
            return fault.kind, fault.index, state

        job.values[state], job.splits[state] = best.value, best.split
        job.multipliers[state] = best.multiplier
        for level in range(len(controls)):
            controls[level] = best.controls[level]
        for i in range(atoms):
            job.weights[state, i] = best.weights[i]
            for j in range(dimension):
                job.atoms[state, i, j] = best.atoms[i, j]
    return NO_FAULT, NONE, NONE
