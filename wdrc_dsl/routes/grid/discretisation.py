"""A problem with its grids of states, controls and disturbances."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.feasibility import Level, checked_on_points, nested_intervals, residuals
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.grid.candidates import Candidates, build_candidates, needs_exchange
from wdrc_dsl.routes.grid.mesh import Mesh, build_mesh
from wdrc_dsl.routes.grid.specification import Request, read_grid, require_memory

#: Scanned values of each continuous control, by the number of such controls.
_DEFAULT_SCAN = (65, 13, 7, 5, 4, 3)


@dataclass(frozen=True, eq=False)
class Discretisation:
    """All that a Bellman step needs to know. `grid` is the option that it was built from."""

    problem: Problem
    grid: Mapping[str, Any]
    backend: str
    solver: str | None
    outside: str

    @cached_property
    def requests(self) -> dict[sympy.Symbol, Request]:
        return read_grid(self.problem, self.grid)

    @cached_property
    def mesh(self) -> Mesh:
        dear = self.backend == "pyomo" or needs_exchange(self.problem, self.requests)
        return build_mesh(self.problem, self.requests, self.outside == "extrapolate", dear)

    @cached_property
    def candidates(self) -> Candidates:
        return build_candidates(self.problem, self.requests)

    @cached_property
    def control_ranges(self) -> Floats:
        """The (2, m) ends that arrays in the grid give to open sides of the controls."""
        ranges = np.full((2, len(self.problem.u)), np.inf) * [[-1], [1]]
        for column, symbol in enumerate(self.problem.u):
            nodes = self.requests[symbol]
            if isinstance(nodes, np.ndarray):
                is_open = [bool(end.is_infinite) for end in self.problem.bounds[column]]
                ranges[is_open, column] = nodes[[0, -1]][is_open]
        return ranges

    @cached_property
    def order(self) -> list[int]:
        """The controls in the order that a search nests them: integers first."""
        return sorted(range(len(self.problem.u)), key=lambda j: not self.problem.u[j].is_integer)

    def levels(self, lower: Lowering) -> list[Level]:
        """Return the nested intervals of the controls in `order`, as nodes of a stage's graph."""
        graph, controls = lower.graph, [lower(symbol) for symbol in self.problem.u]
        rows = [node for node, _ in residuals(self.problem, lower, self.candidates.support)]
        for side, column in np.argwhere(np.isfinite(self.control_ranges)):
            pair = graph.constant(self.control_ranges[side, column]), controls[column]
            rows.append(graph.subtract(*(pair[::-1] if side else pair)))
        return nested_intervals(graph, rows, [controls[j] for j in self.order])

    @cached_property
    def scans(self) -> list[Floats]:
        """The shares of its interval at which each control is scanned; one for an integer."""
        continuous = [symbol for symbol in self.problem.u if not symbol.is_integer]
        default = _DEFAULT_SCAN[min(len(continuous), len(_DEFAULT_SCAN)) - 1]
        wanted: dict[sympy.Symbol, Any] = dict.fromkeys(self.problem.u, 1)
        for symbol in continuous:
            nodes = self.requests[symbol]
            given = isinstance(nodes, int) or (nodes is not None and len(nodes) > 2)
            wanted[symbol] = nodes if given else default
        total = math.prod(n if isinstance(n, int) else len(n) for n in wanted.values())
        require_memory(64.0 * total, f"{total:,} scanned controls", "Reduce the controls' grid.")
        return [
            np.linspace(0, 1, n) if isinstance(n, int) else (n - n[0]) / (n[-1] - n[0])
            for n in wanted.values()
        ]

    @property
    def inner_maximum(self) -> str:
        """How the native kernels find the worst case."""
        candidates = self.candidates
        return "local" if candidates.exchange else "exact" if candidates.complete else "grid"

    def approximations(self) -> Iterator[str]:
        """Yield what the report must say of this discretisation."""
        if self.problem.has_robust_constraints:
            for constraint in dict.fromkeys(checked_on_points(self.problem)):
                yield (
                    f"The constraint {constraint.source} is not affine in the disturbance, so "
                    "it is enforced on a grid of the support: an approximation."
                )

    def doubts(self) -> Iterator[str]:
        """Yield warnings about grids that the user gave."""
        noise = self.problem.noise
        if not (noise.kind == "ball" and noise.transports and noise.p > 1):
            return
        for symbol in self.problem.w:
            nodes = self.requests[symbol]
            if isinstance(nodes, np.ndarray) and len(nodes) > 2 and not symbol.is_integer:
                spacing = np.diff(nodes).min()
                if spacing > 2 * noise.size and isinstance(noise.metric, str):
                    yield (
                        f"The grid of '{symbol}' has spacing {spacing:.3g}, coarse beside the "
                        f"radius {noise.size:.3g}, so the worst case is too mild. Refine it, or "
                        f"give its two ends alone: grid={{'{symbol}': [low, high]}}."
                    )
