"""The data that the kernels work on: the `inputs`, and the scratch space of one thread.

To add a field, declare it in its group and give it a value where the group is built: in
`allocation` for scratch space, and in `layout` or `program` for an input. mypy finds the place.

Disturbance points are the columns of `Workspace.rows` and `Workspace.loss`. With N samples they
come in four runs:

1. the shared candidates;
2. in the exchange method, `PRIVATE_POINTS` more candidates for each sample;
3. the N + 1 atoms of the previous worst case;
4. the trial points of a climb, the pool of `Responses`, and last the point that climbs.
"""

from __future__ import annotations

from dataclasses import dataclass

from wdrc_dsl.routes.grid.native.kernels.exchange_data import Responses, Ridge
from wdrc_dsl.routes.grid.native.kernels.groups import Floats1D, Floats2D, Floats3D, Ints1D, Ints2D
from wdrc_dsl.routes.grid.native.kernels.inputs import (
    Ambiguity,
    Axes,
    Candidates,
    Metric,
    Scan,
    StageTape,
    Support,
    ValueTable,
)

#: The kinds of `Fault`.
(
    NO_FAULT, NAN_COST, NAN_STATE, FRACTIONAL_STATE, NAN_CONSTRAINT, UNBOUNDED_CONTROL,
    UNBOUNDED_GAIN, FAULT_IN_RECOURSE,
) = range(8)  # fmt: skip

NONE = -1  # In place of an index, this means that there is none.
ASSIGNMENTS = 3  # One is within the budget, one is beyond it, and one is the latest response.
PRIVATE_POINTS = ASSIGNMENTS  # Each assignment may need a point of its own for a sample.
LINE_POINTS = 5  # A line search keeps its best point and two neighbours on each side.
STEP_LENGTHS = 8  # A climb tries this many step lengths along each of its two directions.


@dataclass(slots=True, eq=False)
class Cells:
    """Where the next state lies in the value table, for each column."""

    index: Ints1D  # The first corner of the cell.
    fractions: Floats2D  # How far across the cell, with a row for each interpolated axis.
    partial: Floats2D  # The values that are interpolated along some of the axes so far.
    offset: int = 0  # Where the current Markov state's part of the table starts.


@dataclass(slots=True, eq=False)
class Memo:
    """A hash table of expected losses under the samples. It has no rows if it would not pay."""

    keys: Floats2D  # The values of `StageTape.memo_keys`.
    offsets: Ints1D  # The value of `Cells.offset`, or `NONE` in an empty row.
    losses: Floats1D


@dataclass(slots=True, eq=False)
class Recourse:
    """The way to the workspace that searches the recourse, and a hash table of its results."""

    sources: Ints1D  # The location here of each coordinate that the late problem uses.
    targets: Ints1D  # The scalar of that coordinate in the late workspace.
    key: Floats1D  # The values at the sources.
    key_bits: Ints1D  # The same memory as integers, from which the hash is computed.
    keys: Floats2D
    losses: Floats1D  # This is NaN in an empty row.
    choices: Floats2D  # The best recourse, by level.
    given: Floats2D  # A policy's recourse for each column. It has no rows without a policy.
    present: bool = False  # Whether the stage has recourse.
    late: int = 0  # The address of the late workspace.
    callback: int = 0  # The address of the function that writes a run of rows of `given`.


@dataclass(slots=True, eq=False)
class Assignments:
    """Ways to send each sample to one candidate point. Each is a row of both arrays."""

    columns: Ints2D
    costs: Floats2D  # The cost of moving each sample there.
    within: int = 0  # The row that is within the budget.
    beyond: int = NONE  # A row that is beyond the budget, if one is known.


@dataclass(slots=True, eq=False)
class WorstCase:
    """The worst distribution for the current controls: an atom for each sample, and one more."""

    columns: Ints1D
    weights: Floats1D
    split: int = 0  # The sample that shares its mass with the extra atom.
    multiplier: float = 0.0  # The dual variable of the ambiguity set's constraint.
    penalty: float = 0.0  # What the adversary pays for it, under a Wasserstein penalty.


@dataclass(slots=True, eq=False)
class PreviousWorstCase:
    """An earlier worst case, which gives a lower bound. Its atoms have columns of their own."""

    weights: Floats1D
    penalty: float = 0.0


@dataclass(slots=True, eq=False)
class Reweighting:
    """The scratch space of the sets that reweight the samples."""

    order: Ints1D  # The samples, from the largest loss to the smallest.
    callback: int = 0  # The address of the function that writes a custom set's weights.


@dataclass(slots=True, eq=False)
class Climb:
    """The scratch space of a climb. Each of the first five has an entry for each disturbance."""

    gradient: Floats1D  # The gradient of the loss.
    ascent: Floats1D  # The direction in which the loss less the transport charge rises.
    room: Floats1D  # The distance from the sample to the side of the support, uphill.
    delay: Floats1D  # When the coordinate starts to move, on the path of linear responses.
    target: Floats1D  # The best response if the loss were linear.
    metric_scalars: Floats1D  # The memory of `Metric.code`.


@dataclass(slots=True, eq=False)
class Search:
    """The state of the search over the controls."""

    shares: Floats1D  # Each continuous control, as a share of its interval.
    last_integer: Floats1D  # Where the enumeration of each level ends, or NaN if there is none.
    scan_values: Floats1D  # The objective, or a lower bound on it, at each node of the scan.
    anchors: Floats2D  # Row j has the best shares that level j has seen, from that level inwards.
    accuracy: float = 0.0  # How far above the minimum the search may stop.
    warm_step: float = 0.0  # The first move from a warm start, as a share of the interval.


@dataclass(slots=True, eq=False)
class Pieces:
    """The state of the search through the pieces between named points. A row is a level."""

    chosen: Ints1D  # The piece to which each control is confined.
    points: Floats2D  # The named points, given the earlier controls.
    low: Floats1D  # The ends of the chosen piece, given the earlier controls.
    high: Floats1D
    scan: Scan  # The scan of the chosen pieces.
    located: int = 0  # The points are up to date at the levels before this one.
    active: bool = False  # Whether shares refer to the pieces, and not to the whole intervals.
    value_before: float = 0.0  # The best value before these pieces were searched.


@dataclass(slots=True, eq=False)
class Watch:
    """Lets Python look in on a long search, and end it."""

    callback: int = 0  # The address of a function that returns zero if the search may go on.
    period: int = 0  # How many controls are set between two calls. Zero means no calls.
    elapsed: int = 0


@dataclass(slots=True, eq=False)
class LineSearches:
    """The state of a line search at each level."""

    points: Floats2D  # The `LINE_POINTS` points in increasing order, or NaN where there is none.
    values: Floats2D
    trial: Floats1D  # The point to evaluate next.
    step: Floats1D  # The length of the next move, until the minimum is bracketed.
    evaluations: Ints1D
    checked_width: Floats1D  # The width of the bracket when its progress was last checked.


@dataclass(slots=True, eq=False)
class Incumbent:
    """The best controls so far at the current state, and their worst case."""

    controls: Floats1D
    shares: Floats1D
    atoms: Floats2D  # This and `weights` are empty without ambiguity.
    weights: Floats1D
    value: float = 0.0
    split: int = 0
    multiplier: float = 0.0


@dataclass(slots=True, eq=False)
class Fault:
    """The first fault in the model that the kernels met, and the point at which they met it."""

    controls: Floats1D
    disturbance: Floats1D
    kind: int = NO_FAULT
    index: int = 0  # The axis of a faulty state, or the level of a faulty control.


@dataclass(slots=True, eq=False)
class Workspace:
    """One thread's view of a Bellman step."""

    # The problem.
    tape: StageTape
    axes: Axes
    table: ValueTable
    ambiguity: Ambiguity
    candidates: Candidates
    support: Support
    metric: Metric
    scan: Scan

    # The evaluation of the loss.
    scalars: Floats1D  # This starts with the state's coordinates, and then the controls.
    rows: Floats2D  # This starts with the disturbance, and then the results of the point code.
    loss: Floats1D  # The uncertain cost plus the discounted cost-to-go, for each column.
    cells: Cells
    memo: Memo
    recourse: Recourse

    # The maximum over distributions.
    assignments: Assignments
    worst: WorstCase
    previous: PreviousWorstCase
    reweighting: Reweighting
    climb: Climb
    ridge: Ridge
    responses: Responses

    # The minimum over controls.
    search: Search
    pieces: Pieces
    watch: Watch
    lines: LineSearches
    best: Incumbent

    fault: Fault


@dataclass(frozen=True, slots=True, eq=False)
class Job:
    """The states of a sweep, and the arrays that receive its results. Each has a row a state."""

    points: Floats2D
    offsets: Ints1D  # The value of `Cells.offset`.
    controls: Floats2D  # On entry this is a warm start, or NaN.
    values: Floats1D
    atoms: Floats3D  # On entry this starts the exchange method, where `splits` is not `NONE`.
    weights: Floats2D
    splits: Ints1D
    multipliers: Floats1D
    optimise: bool  # Whether to search for controls, or to keep those that are given.
    block: int  # Warm starts pass from state to state within blocks of this length.
