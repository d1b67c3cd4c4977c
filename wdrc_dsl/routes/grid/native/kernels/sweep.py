"""The kernels' entry point: one Bellman step on a run of states."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.routes.grid.native.kernels.exchange import recall
from wdrc_dsl.routes.grid.native.kernels.interpreter import run_columns, run_scalars
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, reference
from wdrc_dsl.routes.grid.native.kernels.objective import keep_cut, objective, record
from wdrc_dsl.routes.grid.native.kernels.refine import choose
from wdrc_dsl.routes.grid.native.kernels.search import search, try_controls
from wdrc_dsl.routes.grid.native.kernels.workspace import INFEASIBLE, NOMINAL, Job, Work, Workspace


@kernel
def _forget(k: Work) -> None:
    """Drop every warm start: the adversary leaves the samples where they are."""
    count = len(k.home)
    k.near, k.far, k.split, k.plan_charge, k.multiplier = 0, -1, 0, 0.0, 0.0
    for i in range(count):
        k.choice[0, i], k.spend[0, i], k.order[i] = k.home[i], 0.0, i
        k.plan_columns[i], k.plan_weights[i] = k.home[i], k.weights[i]
    k.plan_columns[count], k.plan_weights[count] = k.home[0], 0.0
    if k.adversary != NOMINAL:
        keep_cut(k)


def solve_states(workspace: Workspace, arrays: Job, start: int, stop: int) -> int:
    """Solve the states from `start` to `stop`. Return the state of a fault, or -1."""
    k, job = reference(workspace), reference(arrays)
    run_columns(k, False, 0, k.shared)
    for state in range(start, stop):
        if state % job.block == 0:
            _forget(k)
        if k.exchange:
            for i in range(len(k.best_weights)):
                for j in range(len(k.box)):
                    k.best_atoms[i, j] = job.atoms[state, i, j]
            recall(k, job.splits[state])
        for j in range(k.first_control):
            k.scalars[j] = job.points[state, j]
        run_scalars(k, k.scalar_code, 0, k.segments[1], k.scalars)
        k.offset, k.best = job.offsets[state], np.inf
        controls = job.controls[state]
        given = len(controls) == 0 or not np.isnan(controls[0])
        if job.optimise:
            if given:
                try_controls(k, controls)
            search(k)
        elif not given:
            record(k, INFEASIBLE)
        else:
            for level in range(len(controls)):
                choose(k, level, controls[level])
            objective(k, np.inf)
        if k.fault_point[0]:
            return state
        job.values[state], job.splits[state] = k.best, k.best_split
        job.multipliers[state] = k.best_multiplier
        for level in range(len(controls)):
            controls[level] = k.best_controls[level]
        for i in range(len(k.best_weights)):
            job.weights[state, i] = k.best_weights[i]
            for j in range(len(k.box)):
                job.atoms[state, i, j] = k.best_atoms[i, j]
    return -1
