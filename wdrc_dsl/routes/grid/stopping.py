"""The stopping region on a mesh, and the Bellman step that keeps out of it.

A table holds the value C of going on; see `language.stops`. To interpolate C up to the boundary of
the stopping region, the nodes inside that region need values too, and the model may be undefined
there. So each such node o takes the value of a stand-in b, at which the process goes on. If o
shares a cell with a node i that goes on, then b is the last such point on the segment from i to o.
Otherwise no point that goes on gives o any weight, and b is the nearest node that goes on.

Where b is not at o, the value is then continued linearly, as in `extension`. But C may have steps,
so the offset is the smaller of two successive differences, and zero if their signs differ:

    C(o) = C(b) + minmod(C(b) - C(b + d), C(b + d) - C(b + 2 d)),        d = b - o.

For this limiter see LeVeque, "Finite Volume Methods for Hyperbolic Problems" (2002).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wdrc_dsl.arrays import Bools, Floats, product
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.compiler.stops import has_stopped
from wdrc_dsl.language.problem import Problem, integer_mask
from wdrc_dsl.language.stops import gated, none_holds, state_rules
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.boundary import along, beside, nearest_inside
from wdrc_dsl.routes.grid.mesh import Mesh
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Findings, Start, Sweep

#: A segment is halved so many times in search of the boundary. A stand-in then lies further from
#: it than rounding, so a state that waits there does not stop.
_BISECTIONS = 30
#: Without discount or horizon, a stand-in beside its node must give the next node a weight below
#: 1e-12, which the chain ignores.
_UNDISCOUNTED_BISECTIONS = 41
#: A stand-in within this share of a cell from its node needs no offset.
_AT_NODE = 1e-6
#: The sides of the domain are probed at so many points, and so far beyond, in widths of the domain.
_PROBES, _PROBE_DISTANCES = 512, (1e-6, 1e-3, 0.03, 0.3, 3.0)


def with_gate(problem: Problem, box: Floats, clips: bool) -> Problem:
    """Return a problem with rules for stopping as one with a gate, for a mesh that fills `box`."""
    may_clip = clips and np.isfinite(box).all() and _clipping_can_stop(problem, box)
    return gated(problem, box if may_clip else None)


def _clipping_can_stop(problem: Problem, box: Floats) -> bool:
    """Return whether some state beyond the box goes on, but stops once it is clipped."""
    if not problem.x or not state_rules(problem, problem.horizon):
        return False
    random, width = np.random.default_rng(0), np.maximum(box[1] - box[0], 1e-300)
    # Each coordinate lies below the box, within it or above it.
    sides = random.integers(-1, 2, (_PROBES, len(width)))
    shares = np.where(sides == 0, random.random(sides.shape), sides > 0)
    on_box = np.where(shares == 1, box[1], box[0] + shares * width)
    steps = sides * width * random.choice(_PROBE_DISTANCES, sides.shape)
    integer = integer_mask(problem.states)
    on_box = np.where(integer, np.rint(on_box), on_box)
    beyond = on_box + np.where(integer, sides * np.ceil(abs(steps)), steps)
    regimes = product([chain.values for chain in problem.chains])[:, None]
    times = range(1, problem.horizon + 1) if problem.horizon else range(1)
    if not problem.varies_in_time:
        times = times[-2:]
    for time in times:
        goes_on = stage_function(problem, [none_holds(state_rules(problem, time))], time)
        if (goes_on(beyond, regimes) > goes_on(on_box, regimes)).any():
            return True
    return False


@dataclass(frozen=True, eq=False)
class StoppingRegion:
    """The points of a mesh at which a rule on the state alone holds."""

    problem: Problem
    mesh: Mesh
    _latest: dict[int, tuple[Bools, Floats]] = field(default_factory=dict)

    @cached_property
    def exists(self) -> bool:
        """Whether the problem has such a rule."""
        return bool(state_rules(self.problem))

    def holds(self, points: Floats, time: int) -> Bools:
        """Return whether the process has stopped at each point."""
        if self.exists and points is self.mesh.points:
            stopped, _ = self._at_nodes(time)
            return stopped
        return has_stopped(self.problem, points, time)

    def covers_mesh(self, time: int) -> bool:
        """Return whether the process has stopped at every node."""
        return self.exists and bool(self.holds(self.mesh.points, time).all())

    def stand_ins(self, points: Floats, time: int) -> Floats:
        """Return the points, with stand-ins for those at which the process has stopped."""
        if not self.exists:
            return points
        _, of_nodes = self._at_nodes(time)
        if points is self.mesh.points:
            return of_nodes
        stopped, points = self.holds(points, time), points.copy()
        points[stopped] = of_nodes[self.mesh.nearest(points[stopped])]
        return points

    def offsets(self, time: int, costs_at: Callable[[Floats], Floats]) -> Floats:
        """Return what to add to the cost of each node's stand-in, to continue it linearly."""
        mesh, offsets = self.mesh, np.zeros(self.mesh.size)
        if not self.exists or mesh.integer.all():
            return offsets
        stopped, stand_ins = self._at_nodes(time)
        rows = np.flatnonzero(stopped & beside(mesh, ~stopped))
        steps, states = stand_ins[rows] - mesh.points[rows], len(mesh.axes)
        cells = [np.diff(nodes).min() if len(nodes) > 1 else 1.0 for nodes in mesh.axes]
        points = stand_ins[rows] + np.arange(3)[:, None, None] * steps
        usable = (abs(steps[:, :states]) > _AT_NODE * np.array(cells)).any(axis=1)
        usable &= ~(mesh.outside(points[..., :states]) | self.holds(points, time)).any(axis=0)
        if not usable.any():
            return offsets
        costs = costs_at(np.concatenate(points[:, usable])).reshape(3, -1)
        finite = np.isfinite(costs).all(axis=0)
        near, far = -np.diff(costs[:, finite], axis=0)
        offsets[rows[usable][finite]] = np.median([near, far, np.zeros_like(near)], axis=0)
        return offsets

    @cached_property
    def _moves(self) -> bool:
        """Whether the region depends on the time."""
        return any(stop.when.has(self.problem.time) for stop in state_rules(self.problem))

    def _at_nodes(self, time: int) -> tuple[Bools, Floats]:
        """Return where the process has stopped among the nodes, and the stand-in of each."""
        key = time if self._moves else 0
        known = self._latest.get(key)
        if known is None:
            known = self._find_stand_ins(key)
            self._latest.clear()
            self._latest[key] = known
        return known

    def _find_stand_ins(self, time: int) -> tuple[Bools, Floats]:
        mesh = self.mesh
        goes_on = stage_function(self.problem, [none_holds(state_rules(self.problem))], time)
        stopped = goes_on(mesh.points)[:, 0] == 0
        if stopped.all() or not stopped.any():
            return stopped, mesh.points
        points = mesh.points[nearest_inside(mesh, ~stopped)]
        rim = np.flatnonzero(stopped & beside(mesh, ~stopped))
        inner, outer, shares = points[rim], mesh.points[rim], np.zeros(len(rim))
        is_undiscounted = self.problem.horizon is None and self.problem.discount == 1
        for halvings in range(
            1, 1 + (_UNDISCOUNTED_BISECTIONS if is_undiscounted else _BISECTIONS)
        ):
            trials = shares + 0.5**halvings
            shares = np.where(goes_on(along(inner, outer, trials))[:, 0] != 0, trials, shares)
        points[rim] = along(inner, outer, shares)
        return stopped, points


class StoppingStep(BellmanStep):
    """A back end's step, taken at the stand-ins of the points where the process has stopped."""

    def __init__(self, step: BellmanStep, region: StoppingRegion) -> None:
        super().__init__(step.program, step.neighbours)
        self._step, self._region = step, region
        step.tick = lambda share: self.tick(share)

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._sweep(self._step.bellman_operator, points, cost_to_go, time, start, effort)

    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._sweep(self._step.policy_operator, points, cost_to_go, time, start, effort)

    def best_recourse(
        self,
        points: Floats,
        controls: Floats,
        disturbances: Floats,
        cost_to_go: CostToGo,
        time: int,
        effort: Effort,
    ) -> Floats:
        if self._is_idle(points, time):
            return np.zeros((len(points), len(self.program.problem.r)))
        points = self._region.stand_ins(points, time)
        return self._step.best_recourse(points, controls, disturbances, cost_to_go, time, effort)

    def findings(self) -> Findings:
        return self._step.findings()

    def _sweep(
        self,
        operator: Callable[[Floats, CostToGo, int, Start, Effort], Sweep],
        points: Floats,
        cost_to_go: CostToGo,
        time: int,
        start: Start,
        effort: Effort,
    ) -> Sweep:
        if self._is_idle(points, time):
            return self._idle_sweep(len(points))
        return operator(self._region.stand_ins(points, time), cost_to_go, time, start, effort)

    def _is_idle(self, points: Floats, time: int) -> bool:
        """Return whether the process has stopped at all the points, and there is no stand-in."""
        return self._region.covers_mesh(time) and bool(self._region.holds(points, time).all())

    def _idle_sweep(self, count: int) -> Sweep:
        """Return a sweep in which nothing happens: no cost, and no disturbance has any weight."""
        problem, noise = self.program.problem, self.program.problem.noises[0]
        atoms = len(noise.weights) if noise.nominal else len(noise.weights) + 1
        worst = Distributions(
            np.tile(noise.samples[0], (count, atoms, 1)),
            np.zeros((count, atoms)),
            np.zeros(count),
            np.zeros((count, atoms, len(problem.r))) if problem.r else None,
        )
        controls = np.zeros((count, len(problem.u)))
        return Sweep(np.zeros(count), controls, worst, np.zeros(count, dtype=bool))
