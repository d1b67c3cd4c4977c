"""Give one thread a workspace: the shared inputs, and scratch space of the right sizes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wdrc_dsl.routes.grid.native.kernels import inputs
from wdrc_dsl.routes.grid.native.kernels import workspace as ws
from wdrc_dsl.routes.grid.native.kernels.exchange_data import new_responses, new_ridge

_MEMO_ROWS = 4096  # This must be a power of two.
_RECOURSE_ROWS = 8191  # The memo of the recourse has a prime number of rows.
# The pool of the exchange method holds so many points, and so many more for each sample.
_POOL_POINTS, _POOL_POINTS_PER_SAMPLE = 4096, 4


def allocate(
    tape: inputs.StageTape,
    axes: inputs.Axes,
    table: inputs.ValueTable,
    ambiguity: inputs.Ambiguity,
    candidates: inputs.Candidates,
    support: inputs.Support,
    metric: inputs.Metric,
    scan: inputs.Scan,
) -> ws.Workspace:
    """Return a new workspace. Its table may be replaced later, and its scan by a smaller one."""
    samples, dimension, controls = len(ambiguity.weights), len(support.lower), len(scan.counts)
    atoms = samples + 1
    reported_atoms = 0 if ambiguity.kind == inputs.NOMINAL else atoms
    first_pool_column = candidates.total + atoms + 2 * dimension + 2 * ws.STEP_LENGTHS
    pool_capacity = _POOL_POINTS + _POOL_POINTS_PER_SAMPLE * samples if candidates.exchange else 0
    columns = first_pool_column + pool_capacity + 3 * candidates.boundary_pairs + 1
    rows = np.zeros((tape.row_count, columns))
    rows[:dimension, : candidates.shared] = candidates.points.T
    # Only integer controls meet the same keys again and again.
    memo_rows = _MEMO_ROWS if scan.integer_controls == controls else 0
    return ws.Workspace(
        tape=tape,
        axes=axes,
        table=table,
        ambiguity=ambiguity,
        candidates=candidates,
        support=support,
        metric=metric,
        scan=scan,
        scalars=tape.initial_scalars.copy(),
        rows=rows,
        loss=np.zeros(columns),
        cells=ws.Cells(
            index=np.zeros(columns, np.int64),
            fractions=np.zeros((len(axes.counts), columns)),
            partial=np.zeros((len(axes.corners) // 2, columns)),
        ),
        memo=ws.Memo(
            keys=np.zeros((memo_rows, len(tape.memo_keys))),
            offsets=np.full(memo_rows, ws.NONE, np.int64),
            losses=np.zeros(memo_rows),
        ),
        recourse=_recourse([], [], entries=0, memo_rows=0, given_rows=0),
        assignments=ws.Assignments(
            columns=np.zeros((ws.ASSIGNMENTS, samples), np.int64),
            costs=np.zeros((ws.ASSIGNMENTS, samples)),
        ),
        worst=ws.WorstCase(columns=np.zeros(atoms, np.int64), weights=np.zeros(atoms)),
        previous=ws.PreviousWorstCase(weights=np.zeros(atoms)),
        reweighting=ws.Reweighting(order=np.zeros(samples, np.int64)),
        climb=ws.Climb(
            gradient=np.zeros(dimension),
            ascent=np.zeros(dimension),
            room=np.zeros(dimension),
            delay=np.zeros(dimension),
            target=np.zeros(dimension),
            metric_scalars=metric.initial_scalars.copy(),
        ),
        ridge=new_ridge(dimension),
        responses=new_responses(first_pool_column, pool_capacity),
        search=ws.Search(
            shares=np.zeros(controls),
            last_integer=np.zeros(controls + 1),
            scan_values=np.zeros(scan.counts[scan.integer_controls :].prod()),
            anchors=np.zeros((controls, controls)),
        ),
        pieces=ws.Pieces(
            chosen=np.zeros(controls, np.int64),
            points=np.zeros(tape.named_points.scalars.shape),
            low=np.zeros(controls),
            high=np.zeros(controls),
            scan=replace(scan, counts=scan.counts.copy(), nodes=scan.nodes.copy()),
        ),
        watch=ws.Watch(),
        lines=ws.LineSearches(
            points=np.zeros((controls, ws.LINE_POINTS)),
            values=np.zeros((controls, ws.LINE_POINTS)),
            trial=np.zeros(controls),
            step=np.zeros(controls),
            evaluations=np.zeros(controls, np.int64),
            checked_width=np.zeros(controls),
        ),
        best=ws.Incumbent(
            controls=np.zeros(controls),
            shares=np.zeros(controls),
            atoms=np.zeros((reported_atoms, dimension)),
            weights=np.zeros(reported_atoms),
        ),
        fault=ws.Fault(controls=np.zeros(controls), disturbance=np.zeros(dimension)),
    )


def allocate_recourse(
    work: ws.Workspace, sources: Sequence[int], targets: Sequence[int], entries: int, is_given: bool
) -> None:
    """Make a workspace take its losses from a late problem with so many entries of recourse."""
    if is_given:
        work.recourse = _recourse(sources, targets, entries, 0, given_rows=len(work.loss))
    else:
        work.recourse = _recourse(sources, targets, entries, _RECOURSE_ROWS, given_rows=0)
    work.recourse.present = True
    # The keys of the workspace's own memo do not cover the late problem.
    work.memo = ws.Memo(work.memo.keys[:0], work.memo.offsets[:0], work.memo.losses[:0])


def _recourse(
    sources: Sequence[int], targets: Sequence[int], entries: int, memo_rows: int, given_rows: int
) -> ws.Recourse:
    key = np.zeros(len(sources))
    return ws.Recourse(
        sources=np.array(sources, dtype=np.int64),
        targets=np.array(targets, dtype=np.int64),
        key=key,
        key_bits=key.view(np.int64),
        keys=np.zeros((memo_rows, len(sources))),
        losses=np.zeros(memo_rows),
        choices=np.zeros((memo_rows, entries)),
        given=np.zeros((given_rows, entries)),
    )
