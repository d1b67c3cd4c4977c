"""Choose how the worst case of a Wasserstein set is found, and say how far it can be trusted.

    The loss in the disturbance w                  Method                            Result
    convex, with p = 1 and the Manhattan metric    finitely many candidates suffice  "exact"
    a maximum of affine pieces                     a closed form in the kernels      "exact"
    a maximum of concave pieces on convex regions  the cone program of `oracle`      "exact"
    any other, with one or two disturbances        a dense grid of candidates        "grid"
    any other                                      climbs from several starts        "local"

The loss includes the cost of the next state. That is a table at every stage but the last, so the
first three rows apply before it only if w does not enter the dynamics. With recourse the loss is a
minimum, which has no pieces. It is convex if the stage is convex in w and the recourse together.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.stage import candidates as points
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.joint_convexity import is_jointly_convex
from wdrc_dsl.routes.stage.requests import Requests
from wdrc_dsl.routes.stage.structure import LossStructure
from wdrc_dsl.routes.stage.support import effective_support, require_bounded

#: The kinds of result, from the best to the worst.
KINDS = ("exact", "grid", "local")
#: The most points that the samples together may have, where a convex loss needs 3**d for each.
_MOST_VERTICES = 200_000
#: The most pairs of a sample and a piece in a cone program.
_MOST_CONE_BLOCKS = 50_000


class Verdict(NamedTuple):
    """One of the `KINDS`, and unless it is "exact", a clause that says what prevents that."""

    kind: str
    obstacle: str | None = None


class _Summary(NamedTuple):
    """What holds of the loss at all the problem's own stages."""

    obstacle: str | None
    is_convex: bool = False
    has_affine_pieces: bool = False


class InnerMaximum:
    """The methods for one problem, whose states lie in `box`. If it `clips`, so do next states."""

    def __init__(
        self,
        problem: Problem,
        noise: Noise,
        requests: Requests,
        box: Floats,
        clips: bool,
        recourse_is_given: bool = False,
    ) -> None:
        self._problem, self._noise, self._requests = problem, noise, requests
        self._box, self._clips, self._recourse_is_given = box, clips, recourse_is_given
        self._support = effective_support(problem, noise, requests)
        self._latest: tuple[object, LossStructure] | None = None
        #: The most by which a cone program has failed to prove a worst case so far.
        self.shortfall = 0.0
        #: The largest distance so far between a worst case and its proven bound, however small.
        self.proof_gap = 0.0
        #: The methods of the stage that this one restates, which must learn of both.
        self.original: InnerMaximum | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None}  # A graph may hold functions that do not pickle.

    def note_proof_gap(self, amount: float) -> None:
        """Record the distance between a worst case and its proven bound."""
        self.proof_gap = max(self.proof_gap, amount)
        if self.original is not None:
            self.original.note_proof_gap(amount)

    def note_shortfall(self, amount: float) -> None:
        """Record that a worst case may be too mild by this much."""
        self.shortfall = max(self.shortfall, amount)
        if self.original is not None:
            self.original.note_shortfall(amount)

    @cached_property
    def candidates(self) -> points.Candidates:
        """The points that the samples may move to, or that an exact method starts from."""
        problem, noise, support = self._problem, self._noise, self._support
        if not noise.transports:
            return points.samples_alone(problem, noise, support)
        summary, is_bounded = self._summary, np.isfinite(support).all()
        if summary.is_convex and is_bounded and self._vertices_suit(summary):
            return points.vertices(problem, noise, support)
        if summary.obstacle is not None:
            require_bounded(problem, support)
            return points.build_candidates(problem, noise, self._requests, support)
        if self._uncertain_rule is not None and is_bounded:
            # A step may be given another cost to go, for which no exact method applies.
            return points.build_candidates(problem, noise, self._requests, support, exchange=True)
        return points.starting_points(problem, noise, support, not summary.has_affine_pieces)

    @property
    def verdict(self) -> Verdict:
        """How the worst case is found at the problem's own stages."""
        if self.candidates.complete:
            return Verdict("exact")
        return self._verdict(self._summary.obstacle)

    @property
    def has_pieces(self) -> bool:
        """Whether all the problem's own stages are solved from their pieces, on any support."""
        if self._summary.obstacle is not None or self._problem.has_robust_constraints:
            return False
        opened = InnerMaximum(self._problem, self._noise, self._requests, self._box, self._clips)
        opened._support = self._problem.support
        return opened._summary.obstacle is None

    def verdict_at(self, cost_to_go: CostToGo, time: int) -> Verdict:
        """Return how the worst case is found in one step."""
        if self._uncertain_rule is None or not self.candidates.exchange:
            return self.verdict
        return self._verdict(self._obstacle(cost_to_go, time))

    def structure(self, cost_to_go: CostToGo, time: int) -> LossStructure | None:
        """Return the loss of one step, if the step is to find its worst case from its pieces."""
        if not self.candidates.exchange:
            return None
        if self._obstacle(cost_to_go, time) is not None:
            require_bounded(self._problem, self._support)
            return None
        return self._structure(cost_to_go, time)

    def _verdict(self, obstacle: str | None) -> Verdict:
        if self.shortfall > 0:
            amount = f"of {self.shortfall:.3g}" if self.shortfall < np.inf else "of unknown size"
            return Verdict("local", f"the cone solver left a gap {amount} in its proof")
        if obstacle is None:
            return Verdict("exact")
        return Verdict("grid" if self.candidates.dense else "local", obstacle)

    @cached_property
    def _summary(self) -> _Summary:
        problem, cost_to_go = self._problem, None  # None stands for a table.
        if problem.horizon == 1:
            box = self._box if self._clips else None
            cost_to_go = ExpressionCost.of_value(problem, problem.terminal, 1, box)
        general = self._general_obstacle(cost_to_go)
        if general is not None:
            return _Summary(general, is_convex=self._is_convex_after_recourse)
        structure = self._structure(cost_to_go, 0)
        return _Summary(
            self._obstacle(cost_to_go, 0), structure.is_convex, structure.has_affine_pieces
        )

    @property
    def _is_convex_after_recourse(self) -> bool:
        """Whether the stage has recourse, and its least cost is known to be convex in w."""
        problem = self._problem
        if not problem.r or self._recourse_is_given or self._uncertain_rule is not None:
            return False
        if self._obstacle_in_disturbances() is not None:
            return False
        return is_jointly_convex(problem, self._box, self._support)

    def _vertices_suit(self, summary: _Summary) -> bool:
        """Return whether the points that suffice for a convex loss apply, and are the best way."""
        noise = self._noise
        count, dimension = noise.samples.shape
        if noise.p != 1 or self._uncertain_rule is not None:
            return False
        if dimension == 1:
            return True
        are_few = count * 3**dimension <= _MOST_VERTICES
        return noise.metric == "manhattan" and are_few and not summary.has_affine_pieces

    def _obstacle(self, cost_to_go: CostToGo | None, time: int) -> str | None:
        """Return why the pieces of a step's loss do not give its worst case, if they do not."""
        general = self._general_obstacle(cost_to_go)
        if general is not None:
            return general
        problem, structure = self._problem, self._structure(cost_to_go, time)
        if structure.obstacle is not None or structure.has_affine_pieces:
            return structure.obstacle
        pieces, count = len(structure.pieces), len(self._noise.samples)
        if pieces * count > _MOST_CONE_BLOCKS:
            return f"{count:,} samples with {pieces:,} pieces of the loss make too large a program"
        has_few_states = not problem.x or (len(problem.x) == 1 and problem.horizon == 1)
        if len(problem.w) <= points.MOST_GRID_DIMENSIONS and not has_few_states:
            return "a cone program at every state would be far slower than a dense grid"
        return None

    def _obstacle_in_disturbances(self) -> str | None:
        """Return what rules out the exact methods whatever the loss is."""
        problem = self._problem
        for symbol in problem.w:
            if symbol.is_integer:
                return f"'{symbol}' is an integer"
        if not isinstance(self._noise.metric, str):
            return f"the metric {self._noise.metric.expression} is not a named one"
        if all(self._requests[symbol].nodes is not None for symbol in problem.w):
            return "the grid lists the disturbance's points"
        return None

    def _general_obstacle(self, cost_to_go: CostToGo | None) -> str | None:
        """Return what rules out the exact methods whatever the stage term is."""
        problem, obstacle = self._problem, self._obstacle_in_disturbances()
        if obstacle is not None:
            return obstacle
        if problem.r:
            return f"the recourse '{problem.recourse[0].name}' responds to it"
        if self._uncertain_rule is not None and not isinstance(cost_to_go, ExpressionCost):
            return f"{self._uncertain_rule} is uncertain, and its value is only a table"
        return None

    def _structure(self, cost_to_go: CostToGo | None, time: int) -> LossStructure:
        final, times = None, self._problem.distinct_times
        key: object = None
        if self._uncertain_rule is not None and isinstance(cost_to_go, ExpressionCost):
            final, times = cost_to_go, range(time, time + 1)
            key = time, final.expression, final.clips
        latest = self._latest
        if latest is None or latest[0] != key:
            structure = LossStructure(self._problem, final, times, self._box, self._support)
            latest = self._latest = key, structure
        return latest[1]

    @cached_property
    def _uncertain_rule(self) -> str | None:
        """The first thing through which the disturbance affects the cost to go, in words."""
        problem = self._problem
        uncertain = problem.w + problem.r
        if problem.discount > 0 and problem.gate is not None and problem.gate.uses(uncertain):
            return "whether the process goes on"
        for state, rule in zip(problem.x, problem.dynamics, strict=True):
            if problem.discount > 0 and not rule.free_symbols.isdisjoint(uncertain):
                return f"the next '{state}'"
        return None
