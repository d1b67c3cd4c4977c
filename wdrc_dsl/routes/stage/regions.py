"""Whether the region of a piece of the loss is empty, and if not, a point well inside it.

A cone program reads h(w) > 0 as h(w) >= 0. That changes no supremum, provided that some point meets
the strict condition. So the region is tested first, by

    maximise t    subject to  h[j](w) >= t for each condition j,  and w in the support,

with each h[j] in units of its own variation. If t > 0, the solution is inside the region. If t = 0
the region has no interior, and the test is repeated with t in the strict conditions alone.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.compiler.cones import Affine, Cone, ConeProgram, Status
from wdrc_dsl.compiler.conic import ONE, Epigraphs, Translation
from wdrc_dsl.compiler.pieces import Condition, Piece
from wdrc_dsl.routes.stage.structure import LossStructure

#: A margin t up to this is zero, within the solver's accuracy.
_NO_MARGIN = 1e-9


class Regions:
    """The regions of a loss's pieces in a support. `box` is a finite part of that support."""

    def __init__(self, structure: LossStructure, support: Floats, box: Floats) -> None:
        self._structure, self._support, self._box = structure, support, box
        self._latest: dict[Piece, tuple[tuple[float, ...], tuple[bool, Floats | None]]] = {}

    def to_sides(self, point: Sequence[Affine]) -> list[Affine]:
        """Return the distances of a point to the support's finite sides."""
        margins = []
        for entry, low, high in zip(point, *self._support, strict=True):
            if np.isfinite(low):
                margins.append(entry - low)
            if np.isfinite(high):
                margins.append(-entry + high)
        return margins

    def interior(self, piece: Piece, inputs: Sequence[float]) -> tuple[bool, Floats | None]:
        """Return whether a piece applies nowhere, and a point inside its conditions on w if any."""
        graph, forms = self._structure.graph, self._structure.analysis.forms
        varying = sorted(c for c in piece.conditions if forms.varies(c.node))
        for node, strict in piece.conditions.difference(varying):
            [margin] = graph.evaluate([node], inputs)
            if not (margin > 0 if strict else margin >= 0):
                return True, None
        if not forms.varies(piece.value) and np.isnan(graph.evaluate([piece.value], inputs)[0]):
            return True, None  # This is what a Piecewise has where none of its conditions holds.
        if not varying:
            return False, None
        used = [j for j in range(len(inputs)) if any(graph.depends_on(n, j) for n, _ in varying)]
        key = tuple(inputs[j] for j in used)
        if piece not in self._latest or self._latest[piece][0] != key:
            self._latest[piece] = key, self._tested(varying, inputs)
        return self._latest[piece][1]

    def _tested(
        self, conditions: list[Condition], inputs: Sequence[float]
    ) -> tuple[bool, Floats | None]:
        margin, point = self._widest_margin(conditions, inputs, only_strict=False)
        if abs(margin) <= _NO_MARGIN:
            margin, point = self._widest_margin(conditions, inputs, only_strict=True)
        # If the solver failed, the margin is NaN, and the piece stays.
        return margin <= _NO_MARGIN, point

    def _widest_margin(
        self, conditions: list[Condition], inputs: Sequence[float], only_strict: bool
    ) -> tuple[float, Floats | None]:
        """Return the largest t, up to 1, and the point that has it."""
        analysis, program = self._structure.analysis, ConeProgram()
        margin = program.variable()
        point = [
            (high - low) / 2 * program.variable() + (low + high) / 2 for low, high in self._box.T
        ]
        variables = dict(zip(analysis.forms.variables, point, strict=True))
        translate = Translation(analysis, Epigraphs(program), variables, inputs)
        rows = [ONE - margin, *self.to_sides(point)]
        for node, strict in conditions:
            row = translate(node)
            if strict or not only_strict:
                row -= (
                    largest(np.asarray(row.variation)) or largest(np.asarray(row.constant)) or 1.0
                ) * margin
            rows.append(row)
        program.require(Cone.NONNEGATIVE, rows)
        solution = program.minimise(-margin)
        if solution.status == Status.INFEASIBLE:
            return -np.inf, None
        if solution.status != Status.SOLVED:
            return np.nan, None
        found = np.concatenate([solution.value(entry) for entry in point])
        return float(solution.value(margin)[0]), np.clip(found, *self._support)
