"""The grid of states, and multilinear interpolation on it.

Along the axis j, the coordinate y_j lies in a cell between two nodes, at the share

    t_j = (y_j - lower node) / (upper node - lower node).

A corner c of the cell takes the lower (c_j = 0) or the upper (c_j = 1) node of each axis. The
interpolated value is

    v(y) = sum_c v(c) * prod_j (t_j if c_j = 1, else 1 - t_j).

Beyond the grid, y is either clipped to it, or the last cell is extended, so that t_j leaves [0, 1]
and some weights are negative. An integer state is rounded to a node. Markov states are never
interpolated, and each combination of their values is called a regime.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wdrc_dsl.arrays import Bools, Floats, Ints, edge_slack, product
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Chain, Problem, integer_mask, regime_transition
from wdrc_dsl.memory import require_memory, short_count, short_shape
from wdrc_dsl.routes.stage.requests import Requests, state_box, unbounded

#: The default nodes along each continuous axis, for one such axis, for two, and so on.
_DEFAULT_NODES = (201, 51, 21, 11, 7, 5)
#: The same for a back end whose steps are slow.
_DEFAULT_NODES_IF_SLOW = (51, 13, 7, 5, 4, 3)
#: An interpolation weight below this is rounding error: the point lies on the other nodes.
_NEGLIGIBLE_WEIGHT = 1e-9
#: A state is outside the grid if it is beyond an end by more than this share of the width.
_OUTSIDE_TOLERANCE = 1e-9
#: An axis is even if its gaps differ from their mean by at most this share of it.
_EVEN_TOLERANCE = 1e-11
#: An inner node within this share of the width from zero is put at exactly zero.
_ZERO_TOLERANCE = 1e-14
#: An axis narrower than this share of its distance from zero is resolved to under three digits.
_LEAST_RELATIVE_WIDTH = 1e-12


@dataclass(frozen=True, eq=False)
class Mesh:
    """A tensor grid over the states and then the Markov states, flattened in row order."""

    axes: tuple[Floats, ...]
    integer: Bools
    chains: tuple[Chain, ...]
    extrapolate: bool

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.axes), *(len(chain.values) for chain in self.chains))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def regimes(self) -> int:
        """The number of combinations of the Markov states."""
        return math.prod(self.shape[len(self.axes) :])

    @cached_property
    def strides(self) -> tuple[int, ...]:
        """How far apart two neighbours along each axis lie in the flat order."""
        return tuple(math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape)))

    @cached_property
    def steps(self) -> tuple[float, ...]:
        """The spacing of each axis, or zero where it is uneven."""
        return tuple(_even_spacing(nodes) for nodes in self.axes)

    @cached_property
    def blended(self) -> tuple[bool, ...]:
        """Whether values along each axis mix two nodes."""
        return tuple(
            len(nodes) > 1 and (self.extrapolate or not integer)
            for nodes, integer in zip(self.axes, self.integer, strict=True)
        )

    @cached_property
    def box(self) -> Floats:
        """The lower and the upper ends of the axes, as two rows."""
        return np.reshape([nodes[[0, -1]] for nodes in self.axes], (-1, 2)).T

    @cached_property
    def points(self) -> Floats:
        """All the nodes, as rows."""
        return product([*self.axes, *(chain.values for chain in self.chains)])

    @cached_property
    def transition(self) -> Floats:
        """The transition matrix between regimes."""
        return regime_transition(self.chains)

    def regime(self, points: Floats) -> Ints:
        """Return the index of each point's combination of Markov states."""
        index = np.zeros(len(points), dtype=np.int64)
        for column, chain in enumerate(self.chains, start=len(self.axes)):
            closest = abs(points[:, [column]] - chain.values).argmin(axis=1)
            index += self.strides[column] * closest
        return index

    def expected(self, values: Floats) -> Floats:
        """Return the values averaged over the next regime, given the current one."""
        if not self.chains:
            return values
        table = values.reshape(-1, self.regimes)
        infinite = np.isinf(table)
        mean = np.einsum("sj,ij->si", np.where(infinite, 0, table), self.transition)
        may_be_infinite = infinite @ (self.transition > 0).T
        return np.where(may_be_infinite, np.inf, mean).ravel()

    def stencil(self, states: Floats, regimes: Ints) -> tuple[Ints, Floats]:
        """Return the nodes and weights that interpolate at states. The corners are axis 0."""
        shape = np.broadcast_shapes(states.shape[:-1], regimes.shape)
        nodes = np.broadcast_to(regimes, (1, *shape))
        weights = np.ones((1, *shape))
        for axis, stride in enumerate(self.strides[: len(self.axes)]):
            cell, share = self._locate(axis, states[..., axis])
            nodes = nodes + cell * stride
            if self.blended[axis]:
                nodes = np.concatenate([nodes, nodes + stride])
                weights = np.concatenate([weights * (1 - share), weights * share])
        return nodes, weights

    def interpolate(self, values: Floats, points: Floats) -> Floats:
        """Return the values at points. Any weight on an infinite node makes the result infinite."""
        nodes, weights = self.stencil(points[:, : len(self.axes)], self.regime(points))
        corners = values[nodes]
        infinite = np.isinf(corners)
        result = (weights * np.where(infinite, 0, corners)).sum(axis=0)
        weighs_infinity = (infinite & (abs(weights) > _NEGLIGIBLE_WEIGHT)).any(axis=0)
        return np.where(weighs_infinity, np.inf, result)

    def nearest(self, points: Floats) -> Ints:
        """Return the node closest to each point."""
        index = self.regime(points)
        for axis in range(len(self.axes)):
            cell, share = self._locate(axis, points[:, axis])
            if self.blended[axis]:
                cell = np.where(share > 0.5, cell + 1, cell)
            index += self.strides[axis] * cell
        return index

    def outside(self, states: Floats) -> Bools:
        """Return whether each state lies beyond the grid by more than rounding."""
        below, above = self.beyond(states)
        return np.any(below | above, axis=-1)

    def beyond(self, states: Floats) -> tuple[Bools, Bools]:
        """Return whether each coordinate lies below its axis, and whether it lies above it."""
        low, high = self.box
        slack = edge_slack(self.box, _OUTSIDE_TOLERANCE)
        return states < low - slack, states > high + slack

    def _locate(self, axis: int, y: Floats) -> tuple[Ints, Floats]:
        """Return the lower node of each coordinate's cell along an axis, and its share t."""
        nodes, step = self.axes[axis], self.steps[axis]
        if not (self.extrapolate and self.blended[axis]):
            y = np.clip(y, nodes[0], nodes[-1])
        if step == 0:  # The axis is uneven.
            cell = np.searchsorted(nodes[1:-1], y, side="right")
            return cell, (y - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
        position = (y - nodes[0]) / step
        if self.integer[axis]:
            position = np.rint(position)
        last_cell = len(nodes) - 2 if self.blended[axis] else len(nodes) - 1
        cell = np.clip(position, 0, last_cell).astype(np.int64)
        return cell, position - cell


def build_mesh(problem: Problem, requests: Requests, extrapolate: bool, slow: bool) -> Mesh:
    """Return the mesh that the requests ask for, with fewer default nodes if steps are `slow`."""
    integer = integer_mask(problem.states)
    box = state_box(problem, requests)
    counts = _node_counts(problem, requests, box, _default_count(int((~integer).sum()), slow))
    _require_memory(problem, counts)
    axes = []
    for symbol, (low, high), count in zip(problem.x, box.T, counts, strict=True):
        nodes = requests[symbol].nodes
        if nodes is None:
            nodes = _even_nodes(low, high, count)
        if not symbol.is_integer:
            _require_resolution(symbol.name, nodes)
        axes.append(nodes)
    return Mesh(tuple(axes), integer, problem.chains, extrapolate)


def _default_count(continuous_axes: int, slow: bool) -> int:
    """Return the default number of nodes along each continuous axis."""
    defaults = _DEFAULT_NODES_IF_SLOW if slow else _DEFAULT_NODES
    if 1 <= continuous_axes <= len(defaults):
        return defaults[continuous_axes - 1]
    return defaults[-1]


def _node_counts(problem: Problem, requests: Requests, box: Floats, default: int) -> list[int]:
    """Return the number of nodes along each axis, after checking that the axis can be built."""
    states = [state for state in problem.states for _ in state.symbols]
    counts = []
    for symbol, state, (low, high) in zip(problem.x, states, box.T, strict=True):
        if not np.isfinite([low, high]).all():
            raise unbounded(state, "domain")
        count = requests[symbol].count
        if state.integer:
            integers = high - low + 1
            if count is not None and count != integers:
                raise ModelError(
                    f"the integer state '{symbol}' has a node at each of its {integers:.0f} "
                    f"values, not {count}. Leave it out of the grid, or declare it as continuous."
                )
            count = int(integers)
        elif count is None:
            count = default
        counts.append(count)
    return counts


def _even_nodes(low: float, high: float, count: int) -> Floats:
    """Return evenly spaced nodes, among which rounding does not hide a node at zero."""
    nodes = np.linspace(low, high, count)
    inner = nodes[1:-1]
    inner[abs(inner) < _ZERO_TOLERANCE * (high - low)] = 0.0
    return nodes


def _require_resolution(name: str, nodes: Floats) -> None:
    """Raise an error if an axis lies so far from zero that rounding blurs its nodes."""
    if nodes[-1] - nodes[0] < _LEAST_RELATIVE_WIDTH * abs(nodes[0]) and len(nodes) > 1:
        raise ModelError(
            f"the domain of '{name}' is only {nodes[-1] - nodes[0]:.3g} wide at {nodes[0]:g}, so "
            f"rounding would spoil the answer. Measure '{name}' from a point of its domain."
        )


def _even_spacing(nodes: Floats) -> float:
    """Return the spacing of even nodes, or zero if they are uneven. A single node has 1."""
    if len(nodes) == 1:
        return 1.0
    step = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    if (np.abs(np.diff(nodes) - step) <= _EVEN_TOLERANCE * step).all():
        return float(step)
    return 0.0


def _require_memory(problem: Problem, counts: list[int]) -> None:
    """Raise an error if a solve with so many nodes along each axis would not fit in memory."""
    chain_sizes = [len(chain.values) for chain in problem.chains]
    shape = counts + chain_sizes
    size, samples = math.prod(shape), max(len(noise.weights) for noise in problem.noises)
    atoms = samples + 1  # A worst case may split one sample in two.
    node_bytes = 8 * (len(counts) + 16)  # the coordinates, and working arrays
    node_bytes += 8 * (problem.horizon or 1) * (1 + len(problem.u))  # values and controls
    if not problem.is_nominal:
        node_bytes += 24 * atoms * (len(problem.w) + 1)  # copies of the worst case
    if problem.horizon is None:
        corners = 2 ** int((~integer_mask(problem.states)).sum())
        node_bytes += 30 * min(atoms * corners, size)  # a row of the transition matrix
    regime_bytes = 8 * math.prod(chain_sizes) ** 2
    require_memory(
        size * node_bytes + regime_bytes,
        f"{short_count(size)} nodes ({short_shape(shape)}) with {short_count(samples)} samples",
        f"Reduce {', or '.join(_reducible(problem))}.",
    )


def _reducible(problem: Problem) -> Iterator[str]:
    """Yield what a user could reduce, so that a solve needs less memory."""
    for integer, size in (False, "grid"), (True, "domain"):
        names = [f"'{state.name}'" for state in problem.states if state.integer == integer]
        if names:
            yield f"the {size} of {', '.join(names)}"
    if problem.chains:
        yield f"the values of {', '.join(repr(chain.name) for chain in problem.chains)}"
    if len(problem.coordinates) > 1:
        yield "the number of states"
    if problem.horizon is not None and problem.horizon > 1:
        yield "the horizon"
    if any(len(noise.weights) > 1 for noise in problem.noises):
        yield "the number of samples"
