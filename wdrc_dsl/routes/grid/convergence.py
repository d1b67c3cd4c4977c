"""Estimate the error of a value from a sequence of ever finer solves.

Let v_1, ..., v_L be the values, and d_k = |v_(k+1) - v_k| their changes. A method of order q
shrinks the change by the ratio r = 2**-q when the spacing is halved. If that goes on, the changes
still to come add up to

    |v_L - v| <= d_(L-1) * r / (1 - r),

where v is the limit. The ratio is observed, not assumed: it is 1/4 for a smooth value, 1/2 at a
kink, and more at a singularity. The error of an earlier member v_b is at most |v_b - v_L| more.
Each term gets a margin. At a single state a change can vanish by chance, so the ratio is also taken
from the mean change over all nodes, and the change before the last one counts too.

Source: Roache, "Perspective: a method for uniform reporting of grid refinement studies", 1994.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wdrc_dsl.arrays import Bools, Floats, largest
from wdrc_dsl.routes.answer import Strategy
from wdrc_dsl.routes.grid.mesh import Mesh

#: The band beside infinite values that "everywhere" leaves out, as a share of each axis.
EDGE_SHARE = 0.02
#: The margins on a measured difference, on the changes still to come, and on an expected error.
_MEASURED_MARGIN = 1.25
_REMAINING_MARGIN = 2.0
_EXPECTED_MARGIN = 1.5
#: Linear interpolation is of order two at best, whatever ratio is observed.
_BEST_RATIO = 0.25
#: The ratio at one state, or of the largest changes, is erratic. It counts up to this.
_MOST_LOCAL_RATIO = 0.7
#: Changes that shrink more slowly than this are not seen to converge.
_STALLED_RATIO = 0.92
#: Values are interpolated at so many points at once.
_CHUNK = 20_000


@dataclass(frozen=True, eq=False)
class Target:
    """Where an error is wanted: in the value of a `stage`, at `points` or else everywhere."""

    stage: int
    points: Floats | None


@dataclass(frozen=True, eq=False)
class Comparison:
    """The values, or averages, of successive solves, at a target and at the nodes of `mesh`.

    Changes up to `noise` may come from the iterations, and say nothing of the grids. The `visits`
    from the target's points to the nodes, if known, show which of them matter.
    """

    answers: Sequence[Strategy]
    mesh: Mesh
    target: Target
    noise: float
    visits: Floats | None = None

    @property
    def has_infinite_values(self) -> bool:
        """Whether any solve has an infinite value at the target."""
        values = self._at_nodes if self.target.points is None else self._at_target
        return not np.isfinite(values).all()

    def edge_is_thin(self, base: int) -> bool:
        """Return whether the last solve turns finite or infinite only at the edge of `base`."""
        if self.target.points is not None:
            return True
        before, after = ~np.isfinite(self._at_nodes[[base, -1]])
        edge = with_edge(self.mesh, before) & with_edge(self.mesh, ~before)
        return bool(edge[before != after].all())

    @property
    def settled(self) -> bool:
        """Whether the last solve changed nothing at the target."""
        return self.change(len(self.answers) - 2) <= self.noise

    @cached_property
    def node_changes(self) -> Floats:
        """The changes (solves - 1, nodes), with zero at and beside infinite values."""
        return abs(np.diff(np.where(self.clear, self._at_nodes, 0.0), axis=0))

    def change(self, base: int) -> float:
        """Return the largest change at the target from the solve `base` to the last one."""
        with np.errstate(invalid="ignore"):
            return largest(self._at_target[-1] - self._at_target[base])

    def error(self, base: int, expected: float = 0.0) -> float:
        """Return the estimated error of the solve `base`, or infinity if there is no limit.

        The last solve's error is taken to be no smaller than is `expected` on other grounds.
        """
        finite = np.isfinite(self._at_target).all(axis=0)
        if not finite.any():
            return math.inf
        changes = abs(np.diff(self._at_target[:, finite], axis=0))
        if self.target.points is None:
            changes = changes.max(axis=1, keepdims=True)
        remaining = max(_REMAINING_MARGIN * self._remaining(changes), _EXPECTED_MARGIN * expected)
        return _MEASURED_MARGIN * self.change(base) + remaining

    def _remaining(self, changes: Floats) -> float:
        """Return the largest sum of the changes to come, from those (solves - 1, places) seen."""
        last = changes[-1]
        if len(changes) == 1 or changes[-2:].max() <= self.noise:
            return float(last.max())
        overall = self._overall_ratio()
        if overall > _STALLED_RATIO:
            return math.inf
        before = changes[-2]
        local = last / np.maximum(before, max(self.noise, np.finfo(float).tiny))
        ratio = np.maximum(overall, np.minimum(local, _MOST_LOCAL_RATIO))
        return float((np.maximum(last, overall * before) * ratio / (1 - ratio)).max())

    def _overall_ratio(self) -> float:
        """Return the ratio by which the mean change over the nodes shrank."""
        changes = self.node_changes[-3:]
        if changes[-1].max() <= self.noise:
            return _BEST_RATIO
        ratio = _shrinkage(changes.mean(axis=1))
        if self.visits is not None:  # Nodes that are never visited need not converge.
            ratio = min(ratio, _shrinkage((changes * self.visits).sum(axis=1)))
        return max(ratio, _BEST_RATIO)

    @cached_property
    def _at_nodes(self) -> Floats:
        return self._values(self.mesh.points)

    @cached_property
    def _at_target(self) -> Floats:
        if self.target.points is None:
            return self._at_nodes[:, self.clear]
        return self._values(self.target.points)

    @cached_property
    def clear(self) -> Bools:
        """Whether each node is clear of the infinite values of all the solves."""
        return ~with_edge(self.mesh, (~np.isfinite(self._at_nodes)).sum(axis=0) > 0)

    def _values(self, points: Floats) -> Floats:
        chunks = np.array_split(points, 1 + len(points) // _CHUNK)
        rows = [
            np.concatenate([answer.objective(chunk, self.target.stage) for chunk in chunks])
            for answer in self.answers
        ]
        return np.array(rows)


def _shrinkage(sizes: Floats) -> float:
    """Return the mean ratio of successive sizes, from the first that is not zero."""
    for first, size in enumerate(sizes[:-1]):
        if size > 0:
            return float((sizes[-1] / size) ** (1 / (len(sizes) - 1 - first)))
    return math.inf


def with_edge(mesh: Mesh, marked: Bools) -> Bools:
    """Return the marked nodes, and those within `EDGE_SHARE` of one along the continuous axes."""
    if not marked.any():
        return marked
    table = marked.reshape(mesh.shape)
    for axis in np.flatnonzero(~mesh.integer):
        nodes = mesh.axes[axis]
        reach = EDGE_SHARE * (nodes[-1] - nodes[0])
        places = np.arange(len(nodes))  # The next nodes count, however far they are.
        first = np.minimum(np.searchsorted(nodes, nodes - reach), places - 1).clip(0)
        stop = np.maximum(np.searchsorted(nodes, nodes + reach, "right"), places + 2)
        stop = stop.clip(0, len(nodes))
        marked_before = np.insert(table.cumsum(axis), 0, 0, axis=axis)
        table = marked_before.take(stop, axis) > marked_before.take(first, axis)
    return table.ravel()
