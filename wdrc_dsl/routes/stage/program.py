"""The semi-infinite program of one stage, discretised over the disturbance.

At a state x, with the loss ``l(u, w) = cost(x, u, w) + discount * v(f(x, u, w))``, it is

    minimise    multiplier * radius**p + sum_i weight_i * s_i    over u, multiplier >= 0, s
    subject to  l(u, w) - multiplier * d(w, sample_i)**p <= s_i  for each i and candidate w.

Here f is the dynamics, d the ground metric and v the cost to go (Yang, "Wasserstein
distributionally robust stochastic control: a data-driven approach", 2021). The state and v are
arguments of each solve, so the program needs no mesh of states.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.feasibility import Level, checked_on_points, nested_intervals, residuals
from wdrc_dsl.compiler.functions import timed_lowering
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.memory import require_memory, short_count
from wdrc_dsl.routes.policies import Policy
from wdrc_dsl.routes.stage.candidates import Candidates
from wdrc_dsl.routes.stage.inner_maximum import KINDS, InnerMaximum
from wdrc_dsl.routes.stage.joint_convexity import has_convex_limits
from wdrc_dsl.routes.stage.recourse import late_problem
from wdrc_dsl.routes.stage.requests import Requests
from wdrc_dsl.routes.stage.support import effective_support

#: Scanned values of each continuous control, by the number of such controls.
_DEFAULT_SCAN = (65, 13, 7, 5, 4, 3)
_BYTES_PER_SCANNED_CONTROL = 64.0


@dataclass(frozen=True, eq=False)
class StageProgram:
    """A problem's stage. With several ambiguity sets, a back end solves each of `by_set`.

    `box` holds the (2, n) ends of the states at which the program will be solved. If it `clips`,
    next states are moved back into that box. With a `recourse_policy`, the recourse is that
    policy's and not the best.
    """

    problem: Problem
    requests: Requests
    box: Floats
    clips: bool = True
    recourse_policy: Policy | None = None

    def restated(self, problem: Problem) -> StageProgram:
        """Return the program of a part of this stage, which keeps its points for the worst case."""
        return _PartOfStage(problem, self.requests, self.box, self.clips, whole=self)

    @cached_property
    def by_set(self) -> tuple[StageProgram, ...]:
        """The program under each of the problem's ambiguity sets."""
        problem = self.problem
        if problem.selector is None:
            return (self,)
        return tuple(replace(self, problem=problem.with_set(k)) for k in range(len(problem.sets)))

    @property
    def noise(self) -> Noise:
        """The one ambiguity set."""
        return self.problem.noise

    @cached_property
    def support(self) -> Floats:
        """The (2, d) ends of the disturbance, which are the same for all the sets."""
        return effective_support(self.problem, self.problem.noises[0], self.requests)

    @property
    def has_exchange(self) -> bool:
        """Whether the worst case of some set is searched for beyond a fixed list of points."""
        return any(program.candidates.exchange for program in self.by_set)

    @cached_property
    def inner(self) -> InnerMaximum:
        """The choice of a method for the worst case."""
        arguments = self.problem, self.noise, self.requests, self.box, self.clips
        return InnerMaximum(*arguments, recourse_is_given=self.recourse_policy is not None)

    @cached_property
    def late(self) -> StageProgram:
        """The program whose controls are this one's recourse."""
        return self.with_late_problem(late_problem(self.problem))

    def with_late_problem(self, problem: Problem) -> StageProgram:
        """Return the program of a problem whose controls are this one's recourse."""
        is_given = self.recourse_policy is not None
        return _LateProgram(problem, self.requests, self.box, self.clips, is_given=is_given)

    @property
    def candidates(self) -> Candidates:
        """The points that the adversary may move mass to."""
        return self.inner.candidates

    @cached_property
    def control_ranges(self) -> Floats:
        """The (2, m) ends that arrays in the grid give to open sides of the controls."""
        ranges = np.full((2, len(self.problem.u)), np.inf) * [[-1], [1]]
        for column, symbol in enumerate(self.problem.u):
            ends = self.requests[symbol].ends
            if ends is not None:
                is_open = [bool(end.is_infinite) for end in self.problem.bounds[column]]
                ranges[is_open, column] = ends[is_open]
        return ranges

    @cached_property
    def order(self) -> list[int]:
        """The controls in the order that a search nests them: integers first."""
        return sorted(range(len(self.problem.u)), key=lambda j: not self.problem.u[j].is_integer)

    def levels(self, lower: Lowering) -> list[Level]:
        """Return the nested intervals of the controls in `order`, as nodes of a stage's graph."""
        graph, controls = lower.graph, [lower(symbol) for symbol in self.problem.u]
        rows = [node for node, _ in residuals(self.problem, lower, self.candidates.support)]
        for control, low in zip(controls, self.control_ranges[0], strict=True):
            if np.isfinite(low):
                rows.append(graph.subtract(graph.constant(low), control))
        for control, high in zip(controls, self.control_ranges[1], strict=True):
            if np.isfinite(high):
                rows.append(graph.subtract(control, graph.constant(high)))
        return nested_intervals(graph, rows, [controls[j] for j in self.order])

    @property
    def scanned(self) -> list[sympy.Symbol]:
        """The controls that need a scan."""
        return [symbol for symbol in self.problem.u if not symbol.is_integer]

    @cached_property
    def scans(self) -> list[Floats]:
        """The shares of its interval at which each control is scanned; one if it needs no scan."""
        controls, scanned = self.problem.u, self.scanned
        default = _DEFAULT_SCAN[min(len(scanned), len(_DEFAULT_SCAN)) - 1]
        counts = [(self.requests[u].count or default) if u in scanned else 1 for u in controls]
        total = math.prod(counts)
        require_memory(
            _BYTES_PER_SCANNED_CONTROL * total,
            f"{short_count(total)} scanned controls",
            self._scan_advice(),
        )
        scans: list[Floats] = []
        for symbol, count in zip(controls, counts, strict=True):
            nodes = self.requests[symbol].nodes
            if nodes is None or symbol not in scanned:
                scans.append(np.linspace(0, 1, count))
            else:
                scans.append((nodes - nodes[0]) / (nodes[-1] - nodes[0]))
        return scans

    def _scan_advice(self) -> str:
        """Return how to make the scan smaller, which depends on who chose its size."""
        asked = [c.name for c in self.problem.controls if self.requests[c.symbols[0]].count]
        if asked:
            return f"Give {', '.join(map(repr, asked))} fewer nodes in `grid`, or none."
        return "So many continuous controls cannot be scanned. Use fewer of them."

    @property
    def inner_maximum(self) -> str:
        """How the worst case is found: "exact", on a "grid", or by a "local" search."""
        return max((program.inner.verdict.kind for program in self.by_set), key=KINDS.index)

    @property
    def _tests_all_recourse(self) -> bool:
        """Whether recourse at the candidates implies recourse wherever the disturbance can be."""
        if self.candidates.complete:
            return True
        is_given = self.recourse_policy is not None
        return not is_given and has_convex_limits(self.problem, self.box, self.support)

    def approximations(self) -> Iterator[str]:
        """Yield what the report must say of this discretisation."""
        if self.problem.r and not all(program._tests_all_recourse for program in self.by_set):
            yield (
                "The limits of the recourse are not known to be convex, so its feasibility is "
                "tested on a grid of the support: an approximation."
            )
        if self.problem.has_robust_constraints:
            for constraint in dict.fromkeys(checked_on_points(self.problem)):
                yield (
                    f"The constraint {constraint.source} is not affine in the disturbance, so "
                    "it is enforced on a grid of the support: an approximation."
                )

    def grid_warnings(self) -> Iterator[str]:
        """Yield warnings about disturbance points that the user gave."""
        radii = [
            noise.size
            for noise in self.problem.noises
            if noise.spends_budget and noise.p > 1 and isinstance(noise.metric, str)
        ]
        if not radii:
            return
        for symbol in self.problem.w:
            nodes = self.requests[symbol].nodes
            if nodes is None or symbol.is_integer:
                continue
            spacing = np.diff(nodes).min()
            if spacing > 2 * min(radii):
                yield (
                    f"The grid of '{symbol}' has spacing {spacing:.3g}, coarse beside the "
                    f"radius {min(radii):.3g}, so the worst case is too mild. Refine it, or "
                    f"give its two ends alone: grid={{'{symbol}': [low, high]}}."
                )


@dataclass(frozen=True, eq=False, kw_only=True)
class _LateProgram(StageProgram):
    is_given: bool  # whether a policy gives the recourse

    @property
    def scanned(self) -> list[sympy.Symbol]:
        """An entry that an equality always fixes needs no scan, so the others get a finer one."""
        if self.is_given:
            return []
        continuous, lower, fixed = super().scanned, timed_lowering(self.problem), set()
        for constraint in self.problem.constraints:
            used = [symbol for symbol in continuous if constraint.residual.has(symbol)]
            if constraint.equality and used:
                line = lower.graph.affine(lower(constraint.residual), lower(used[-1]))
                if line is not None and lower.graph.value(line[0]):
                    fixed.add(used[-1])
        return [symbol for symbol in continuous if symbol not in fixed]


@dataclass(frozen=True, eq=False, kw_only=True)
class _PartOfStage(StageProgram):
    whole: StageProgram

    @cached_property
    def inner(self) -> InnerMaximum:
        return self.whole.inner

    @property
    def candidates(self) -> Candidates:
        return self.whole.candidates
