"""The grid of states, and multilinear interpolation on it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wdrc_dsl.arrays import Bools, Floats, Ints, product
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import Chain, Problem, integer_mask, regime_transition
from wdrc_dsl.memory import require_memory
from wdrc_dsl.routes.stage.requests import Requests, state_box, unbounded

#: Nodes along each continuous axis, by the number of such axes; `True` where a step is slow.
_DEFAULT_NODES = {False: (201, 51, 21, 11, 7, 5), True: (51, 13, 7, 5, 4, 3)}
_ON_NODE = 1e-9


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
        return tuple(math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape)))

    @cached_property
    def steps(self) -> tuple[float, ...]:
        """The spacing of each axis, or zero where it is uneven."""
        steps = [(a[-1] - a[0]) / (len(a) - 1) if len(a) > 1 else 1.0 for a in self.axes]
        return tuple(
            float(step * (np.abs(np.diff(nodes) - step) <= 1e-11 * step).all())
            for nodes, step in zip(self.axes, steps, strict=True)
        )

    @cached_property
    def blended(self) -> tuple[bool, ...]:
        """Whether values along each axis mix two nodes."""
        pairs = zip(self.axes, self.integer, strict=True)
        return tuple(len(nodes) > 1 and (self.extrapolate or not whole) for nodes, whole in pairs)

    @cached_property
    def box(self) -> Floats:
        return np.reshape([nodes[[0, -1]] for nodes in self.axes], (-1, 2)).T

    @cached_property
    def points(self) -> Floats:
        return product([*self.axes, *(chain.values for chain in self.chains)])

    @cached_property
    def transition(self) -> Floats:
        """The transition matrix between regimes."""
        return regime_transition(self.chains)

    def regime(self, points: Floats) -> Ints:
        """Return the index of each point's combination of Markov states."""
        index = np.zeros(len(points), dtype=np.int64)
        for column, chain in enumerate(self.chains, start=len(self.axes)):
            index += self.strides[column] * abs(points[:, [column]] - chain.values).argmin(axis=1)
        return index

    def expected(self, values: Floats) -> Floats:
        """Return the values averaged over the next regime, given the current one."""
        if not self.chains:
            return values
        table = values.reshape(-1, self.regimes)
        infinite = np.isinf(table)
        mean = np.einsum("sj,ij->si", np.where(infinite, 0, table), self.transition)
        return np.where(infinite @ (self.transition > 0).T, np.inf, mean).ravel()

    def stencil(self, states: Floats, regimes: Ints) -> tuple[Ints, Floats]:
        """Return the nodes and weights that interpolate at states, on a new first axis."""
        shape = np.broadcast_shapes(states.shape[:-1], regimes.shape)
        nodes, weights = np.broadcast_to(regimes, (1, *shape)), np.ones((1, *shape))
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
        return np.where((infinite & (abs(weights) > _ON_NODE)).any(axis=0), np.inf, result)

    def nearest(self, points: Floats) -> Ints:
        """Return the node closest to each point."""
        index = self.regime(points)
        for axis in range(len(self.axes)):
            cell, share = self._locate(axis, points[:, axis])
            index += self.strides[axis] * (cell + (share > 0.5) * self.blended[axis])
        return index

    def outside(self, states: Floats) -> Bools:
        """Return whether each state lies beyond the grid by more than rounding."""
        slack = _ON_NODE * (self.box[1] - self.box[0])
        return ((states < self.box[0] - slack) | (states > self.box[1] + slack)).any(axis=-1)

    def _locate(self, axis: int, y: Floats) -> tuple[Ints, Floats]:
        nodes, step = self.axes[axis], self.steps[axis]
        if not (self.extrapolate and self.blended[axis]):
            y = np.clip(y, nodes[0], nodes[-1])
        if not step:
            cell = np.searchsorted(nodes[1:-1], y, side="right")
            return cell, (y - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
        place = (y - nodes[0]) / step
        place = np.rint(place) if self.integer[axis] else place
        cell = np.clip(place, 0, len(nodes) - 1 - self.blended[axis]).astype(np.int64)
        return cell, place - cell


def build_mesh(problem: Problem, requests: Requests, extrapolate: bool, slow: bool) -> Mesh:
    """Return the mesh that the requests ask for, with fewer default nodes if steps are `slow`."""
    integer = integer_mask(problem.states)
    defaults = _DEFAULT_NODES[slow]
    default = defaults[min(int((~integer).sum()), len(defaults)) - 1]
    owners = [state for state in problem.states for _ in state.symbols]
    spans = []
    box = state_box(problem, requests)
    for symbol, owner, (low, high) in zip(problem.x, owners, box.T, strict=True):
        if not np.isfinite([low, high]).all():
            raise unbounded(owner, "domain")
        count = requests[symbol].count
        if owner.integer and count not in (None, high - low + 1):
            raise ModelError(
                f"the integer state '{symbol}' has a node at each of its {high - low + 1:.0f} "
                f"values, not {count}. Leave it out of the grid, or declare it as continuous."
            )
        spans.append((low, high, int(high - low + 1) if owner.integer else count or default))
    _require_room(problem, [count for *_, count in spans])
    given = [requests[symbol].nodes for symbol in problem.x]
    axes = [
        _even(*span) if nodes is None else nodes for nodes, span in zip(given, spans, strict=True)
    ]
    return Mesh(tuple(axes), integer, problem.chains, extrapolate)


def _even(low: float, high: float, count: int) -> Floats:
    nodes = np.linspace(low, high, count)
    nodes[1:-1][abs(nodes[1:-1]) < 1e-14 * (high - low)] = 0.0  # rounding would hide a node at zero
    return nodes


def _require_room(problem: Problem, counts: list[int]) -> None:
    regimes = [len(chain.values) for chain in problem.chains]
    size, atoms = math.prod(counts + regimes), len(problem.noise.weights) + 1
    corners = 2 ** int((~integer_mask(problem.states)).sum())
    each = 8 * (len(counts) + 16) + 24 * atoms * (len(problem.w) + 1) * (not problem.noise.nominal)
    if problem.horizon is None:
        each += 30 * min(atoms * corners, size)
    each += 8 * (problem.horizon or 1) * (1 + len(problem.u))
    names = ", ".join(f"'{state.name}'" for state in problem.states)
    require_memory(
        float(size * each + 8 * math.prod(regimes) ** 2),
        f"{size:,} nodes ({' x '.join(map(str, counts + regimes))}) with {atoms - 1} samples",
        f"Reduce the grid of {names}, the number of states, or the number of samples.",
    )
