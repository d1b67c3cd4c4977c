"""The data that the kernels work on.

Disturbance points are columns of `rows`, in four runs: the shared candidates; three private
points a sample, in the exchange method; the N + 1 atoms of the cut; and trial points.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from wdrc_dsl.arrays import Floats, Ints

# Infinity is a large finite number here. It then interpolates without NaN, and it can carry the
# distance to feasibility, which leads the search into thin feasible windows.
FINITE = 1e100  # above this, a value counts as infinite
INFINITE = 1e150  # an infinite cost, or one cell of distance from the finite part of the table
INFEASIBLE = 1e200  # one unit of constraint violation
NO_CONTROL = 1e165  # above this, a constraint is violated

# Adversaries.
NOMINAL, BALL, PENALTY, KL, TOTAL_VARIATION, CVAR, CUSTOM = range(7)
# Ground metrics.
EUCLIDEAN, MANHATTAN, CHEBYSHEV, SYMBOLIC = range(4)
# Faults.
NAN_COST, NAN_STATE, FRACTIONAL_STATE, NAN_CONSTRAINT, UNBOUNDED, UNBOUNDED_GAIN = range(1, 7)

LADDER = 8  # trial points along one direction of a climb


class Workspace(NamedTuple):
    """One thread's view of a Bellman step."""

    links: tuple[int, ...]  # the address of each unit that this model needs

    # The tape. An instruction is (operation, target, three operands, address of a callback).
    # An operand is a row of `rows` if it is not negative, else the complement of a scalar's index.
    scalar_code: Ints
    segments: Ints  # segment j of `scalar_code` runs once j controls are chosen
    point_code: Ints  # depends on the disturbance alone
    outcome_code: Ints
    scalars: Floats  # starts with the state's coordinates, then the controls in search order
    rows: Floats  # starts with the disturbance, then the results of `point_code`
    point_rows: int
    cost: int  # the part that the disturbance can touch
    certain_cost: int
    next_state: Ints
    levels: Ints  # the scalars that hold each level's lower bound, upper bound and violation
    first_control: int

    # The discounted value of the next state.
    table: Floats
    axes: Ints  # node count, stride, start in `nodes` or -1 if even, is integer, is interpolated
    spacing: Floats  # first node and reciprocal step
    nodes: Floats
    corners: Ints  # offsets of a cell's corners in `table`
    extrapolate: int
    has_infinite: int

    # The adversary.
    adversary: int
    size: float  # the budget radius**p, or the penalty, radius or level
    p: float
    weights: Floats
    home: Ints  # the column of each sample
    shared: int  # how many candidate columns there are
    width: int  # candidates and private points
    lists: Ints  # each sample's candidate columns, cheapest first; empty on a sorted line
    list_costs: Floats
    exchange: int
    box: Floats  # lower end, upper end and whether integer, for each disturbance
    metric: int
    metric_code: Ints
    metric_scalars: Floats  # the two points first, the distance last
    callback: int

    # The search.
    integers: int  # the integer controls come first
    scan_counts: Ints
    scan_nodes: Floats  # in [0, 1]
    accuracy: float
    rough: int
    warm_step: float  # the first move from a warm start, as a share of the interval

    # Where the expected loss depends on the state and the controls through a few scalars alone,
    # such as the stock after ordering, integer controls meet the same ones again and again.
    memo_keys: Ints
    memo: Floats  # rows of the keys, the offset and the expected loss; none if it would not pay

    # Scratch.
    loss: Floats  # stage cost plus discounted value, by column
    cell: Ints
    fraction: Floats
    blend: Floats
    choice: Ints  # columns, a row for each of three assignments of points to samples
    spend: Floats  # their transport costs
    plan_columns: Ints
    plan_weights: Floats
    cut_weights: Floats
    order: Ints
    path: Floats
    unit: Floats  # the continuous controls, scaled to their intervals
    tops: Floats
    scan: Floats
    line_points: Floats
    line_values: Floats
    line_state: Floats
    anchors: Floats
    best_controls: Floats
    best_unit: Floats
    best_atoms: Floats
    best_weights: Floats
    fault_point: Floats  # the fault, its index, then the controls and the disturbance

    offset: int = 0  # of the Markov state, in `table`
    near: int = 0  # the assignment within the budget
    far: int = -1  # one beyond it, if known
    split: int = 0  # the sample whose mass is shared between two atoms
    multiplier: float = 0.0
    plan_charge: float = 0.0
    cut_charge: float = 0.0
    best: float = 0.0
    best_split: int = 0
    best_multiplier: float = 0.0


class Job(NamedTuple):
    """The states of a sweep, and the arrays that receive its results."""

    points: Floats
    offsets: Ints
    controls: Floats  # on entry a warm start, or NaN
    values: Floats
    atoms: Floats  # on entry a warm start for the exchange method, where `splits` is not negative
    weights: Floats
    splits: Ints
    multipliers: Floats
    optimise: int
    block: int  # warm starts pass from state to state within blocks of this length


if TYPE_CHECKING:
    Work = Any  # a reference has the fields of `Workspace`, and they can be assigned
else:
    Work = Workspace
