"""The groups of a `Workspace` that describe the problem. Threads share them, and only read them.

The controls are in search order, with the integer ones first. A control's place in that order is
its level. A location is a row or a scalar, as `instructions` explains.
"""

from __future__ import annotations

from dataclasses import dataclass

from wdrc_dsl.routes.grid.native.kernels.groups import Bools1D, Floats1D, Floats2D, Ints1D, Ints2D
from wdrc_dsl.routes.grid.native.kernels.instructions import listing

# Infinity is a large finite number in the kernels. It then interpolates without NaN, and it can
# carry the distance to feasibility, which leads the search into thin feasible windows.
FINITE = 1e100  # Above this, a value counts as infinite.
INFINITE = 1e150  # An infinite cost, or one cell of distance from the finite part of the table.
NO_CONTROL = 1e165  # Above this, a constraint is violated.
INFEASIBLE = 1e200  # One unit of constraint violation.

#: The kinds of `Ambiguity`. A ball and a penalty move the samples. The later ones reweight them.
NOMINAL, BALL, PENALTY, KL, TOTAL_VARIATION, CVAR, CUSTOM = range(7)
#: The kinds of `Metric`.
EUCLIDEAN, MANHATTAN, CHEBYSHEV, SYMBOLIC = range(4)
#: The entry of `Axes.first_node` for an axis whose nodes are evenly spaced.
EVENLY_SPACED = -1
#: The entries of `NamedPoints.ranks` for a point that the tape computes by a formula. The second
#: marks the steps of floors and the points for single samples, which come last at their level.
BY_FORMULA, ONE_OF_MANY = -1, -2


@dataclass(frozen=True, slots=True, eq=False)
class NamedPoints:
    """The values of the continuous controls at which a condition switches. A row is a level."""

    counts: Ints1D  # The number of points at each level.
    scalars: Ints2D  # The scalar of the point, or else of a function whose root it is.
    ranks: Ints2D  # Which root of that function it is, from 0, or negative for a formula.
    magnitudes: Ints2D  # The scalar of the size of the formula's terms, which sets its rounding.


@dataclass(frozen=True, slots=True, eq=False)
class StageTape:
    """The instructions of one stage, and where they leave their results."""

    scalar_code: Ints2D  # This does not depend on the disturbance.
    segments: Ints1D  # Segment j of `scalar_code` runs once j controls are chosen.
    point_code: Ints2D  # This depends on the disturbance alone.
    outcome_code: Ints2D  # This depends on the disturbance, and on the state or a control.
    initial_scalars: Floats1D  # The constants, in their places among the scalars.
    row_count: int
    point_rows: int  # How many rows hold the disturbance and the results of `point_code`.
    first_control: int  # The scalar of the first control. The state's coordinates come before it.

    uncertain_cost: int  # The location of the terms of the cost that the disturbance can change.
    certain_cost: int  # The scalar of the other terms.
    next_state: Ints1D  # The location of the next state's coordinate on each axis of the table.

    # The locations of the conditions under which the table counts: none if it always does, one, or
    # one for each next regime. With any, the last row of the workspace is spare.
    gates: Ints1D
    rule_code: int  # The location of a number that changes with the rules for stopping that hold.

    # For each level, the scalars of its bounds and of the violation of the constraints on the
    # earlier levels. An extra level at the end has the violation once all controls are chosen.
    lower_bound: Ints1D
    upper_bound: Ints1D
    violation: Ints1D

    memo_keys: Ints1D  # The scalars through which the state and the controls enter the loss.
    named_points: NamedPoints

    def __str__(self) -> str:
        controls = len(self.violation) - 1
        return listing(
            self.scalar_code,
            self.segments,
            self.point_code,
            self.outcome_code,
            self.initial_scalars,
            scalar_inputs=self.first_control + controls,
        )


@dataclass(frozen=True, slots=True, eq=False)
class Axes:
    """The axes of the value table. There are none if the tape computes the cost-to-go itself."""

    counts: Ints1D  # The number of nodes on each axis.
    strides: Ints1D  # The distance in the table between neighbouring nodes.
    integer: Bools1D  # Whether the state is an integer.
    interpolated: Bools1D  # Whether a point can lie between nodes.
    origins: Floats1D  # The first node.
    densities: Floats1D  # The reciprocal of the step, on an evenly spaced axis.
    first_node: Ints1D  # Where the axis starts in `nodes`, or `EVENLY_SPACED`.
    nodes: Floats1D  # The nodes of all axes, end to end.
    corners: Ints1D  # The offsets in the table of a cell's corners.
    extrapolate: bool  # Whether to extend the outer cells linearly, or to clip to the domain.


@dataclass(frozen=True, slots=True, eq=False)
class Margins:
    """The feasible set of the next state. It has no `values` if every next state is allowed."""

    values: Floats1D  # The margin at the nodes, at the worst next Markov state.
    disturbances: Floats2D  # The next state must be feasible for each row.
    box: Floats2D  # The lower and the upper ends of the mesh.
    tolerance: float  # A margin up to this is feasible.
    lowest: float  # Margins are cut off here.
    minimise: bool  # Whether the objective is the margin, and not the cost.


@dataclass(frozen=True, slots=True, eq=False)
class ValueTable:
    """The discounted cost-to-go at the nodes, averaged over the next Markov state.

    With a gate for each next regime, the terms of that average follow one another, and so do the
    margins of the next regimes.
    """

    values: Floats1D
    has_infinite: bool
    margins: Margins


@dataclass(frozen=True, slots=True, eq=False)
class Ambiguity:
    """The ambiguity set around the N samples."""

    kind: int
    size: float  # This is `Noise.scaled_size`: a budget, a penalty, a radius or a level.
    p: float  # The order of the Wasserstein distance.
    weights: Floats1D  # The probability of each sample.
    length: float = 1.0  # The unit of distance. `Noise` explains this and the next two.
    price_unit: float = 1.0
    largest_cost: float = 1e300
    inverse_length: float = 1.0  # A product is faster than a quotient.


@dataclass(frozen=True, slots=True, eq=False)
class Candidates:
    """The disturbance points that the samples may move to."""

    points: Floats2D  # The shared points, one a row. They fill the first columns of the workspace.
    sample_columns: Ints1D  # The column of each sample.
    shared: int  # The number of shared points.
    total: int  # That number, plus the private points of the exchange method.
    exchange: bool  # Whether the exchange method looks for points between the shared ones.
    boundary_pairs: int  # The most pairs that `boundaries` bisects. Each needs three columns.

    # Each sample's candidate columns, cheapest first, and the costs of moving there. Both are
    # empty if the points are sorted on a line.
    lists: Ints2D
    list_costs: Floats2D


@dataclass(frozen=True, slots=True, eq=False)
class Support:
    """The box in which the disturbance lies."""

    lower: Floats1D
    upper: Floats1D
    integer: Bools1D


@dataclass(frozen=True, slots=True, eq=False)
class Metric:
    """The ground metric. A symbolic one has a tape, if the exchange method needs it."""

    kind: int
    code: Ints2D
    initial_scalars: Floats1D  # The two points come first, and the distance comes last.


@dataclass(frozen=True, slots=True, eq=False)
class Scan:
    """The nodes at which the search first tries the continuous controls."""

    integer_controls: int  # How many controls are integers, and so are enumerated instead.
    counts: Ints1D  # The number of nodes at each level.
    nodes: Floats2D  # A row for each level, of shares of the control's interval.
    rough: bool  # Whether this is the coarser scan of a rough sweep.
