"""What is known of a stage's loss as a function of the disturbance w.

The loss is the stage term plus the discounted cost of the next state. Its worst case is found
exactly if it is a maximum of concave pieces (see `compiler.pieces`), or in some cases if it is
convex. What is said here holds at every state in the domain, for all controls within their bounds.
"""

from __future__ import annotations

import math
from functools import cached_property

import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.curvature import Curvature, CurvatureAnalysis, name_node
from wdrc_dsl.compiler.functions import timed_lowering
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.compiler.pieces import NoPieces, Piece, concave_pieces
from wdrc_dsl.compiler.ranges import Ranges
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.stage.cost_to_go import ExpressionCost

#: The most pieces into which a loss is expanded. A sum of ten maxima of two terms has so many.
MOST_PIECES = 1024


class LossStructure:
    """The loss at some `times`, as a graph of a point, the time, the controls and w.

    `final` is the cost to go, or None if w does not affect that. `loss` is the node of the terms
    that w affects. If it has no `pieces`, then `obstacle` says why, as a clause for a message.
    """

    def __init__(
        self,
        problem: Problem,
        final: ExpressionCost | None,
        times: range,
        box: Floats,
        support: Floats,
    ) -> None:
        self._problem, self._final = problem, final
        self._lower = lower = timed_lowering(problem)
        self.graph = graph = lower.graph
        whole = graph.scale(problem.sign, lower(problem.stage_term))
        if final is not None:
            whole = graph.apply(op.ADD, whole, final.discounted_node(lower))
        bounds = input_bounds(problem, lower, times, box, support)
        self.analysis = CurvatureAnalysis(graph, map(lower, problem.w), bounds)
        forms = self.analysis.forms
        self.loss = forms.sum_of(t for t in forms.terms(whole).items() if forms.varies(t[0]))
        self.pieces: list[Piece] = []
        self._failure: NoPieces | None = None
        try:
            self._require_finite()
            self.pieces = concave_pieces(self.analysis, self.loss, MOST_PIECES)
        except NoPieces as failure:
            self._failure = failure

    @property
    def is_convex(self) -> bool:
        """Whether the loss is convex in w."""
        return Curvature.CONVEX in self.analysis.curvature(self.loss)

    @cached_property
    def has_affine_pieces(self) -> bool:
        """Whether the loss is a maximum of affine functions, each on the whole support."""
        curvatures = (self.analysis.curvature(piece.value) for piece in self.pieces)
        all_affine = all(Curvature.AFFINE in curvature for curvature in curvatures)
        return bool(self.pieces) and all_affine and not self.boundaries

    @cached_property
    def boundaries(self) -> set[int]:
        """The nodes of the conditions on w. Where one of them is zero, the loss may jump."""
        nodes = {condition.node for piece in self.pieces for condition in piece.conditions}
        return set(filter(self.analysis.forms.varies, nodes))

    @cached_property
    def obstacle(self) -> str | None:
        """Why the loss has no pieces, if it has none."""
        if self._failure is None:
            return None
        problem, node = self._problem, self._failure.node
        term = name_node(self._lower, [problem.stage_term, *problem.dynamics], node)
        subject = f"the term {term}"
        if self._failure.too_many:
            return f"{subject if term else 'the loss'} has more than {MOST_PIECES:,} pieces"
        if term is None and self._final is not None:
            subject = f"the final value {self._final.value}"
            if self._final.clips:
                subject += ", with the next state clipped to its domain,"
        elif term is None:
            subject = "the stage term"
        if problem.sign < 0:
            return f"{subject} keeps the reward from being convex, or a minimum of convex pieces"
        return f"{subject} keeps the cost from being concave, or a maximum of concave pieces"

    def _require_finite(self) -> None:
        """Refuse an infinite branch that w chooses, since no cone program can hold it."""
        graph, forms = self.graph, self.analysis.forms
        for node in graph.needed([self.loss]):
            code, operands, _ = graph.nodes[node]
            if code == op.SELECT and forms.varies(operands[0]):
                numbers = [graph.value(branch) for branch in operands[1:]]
                if any(number is not None and math.isinf(number) for number in numbers):
                    raise NoPieces(node)


def input_bounds(
    problem: Problem, lower: Lowering, times: range, box: Floats, support: Floats
) -> dict[int, tuple[float, float]]:
    """Return an interval for each input. The controls' bounds may depend on the state."""
    ends: dict[sympy.Symbol, Floats] = dict(zip(problem.x, box.T, strict=True))
    ends |= zip(problem.w, support.T, strict=True)
    for chain in problem.chains:
        ends |= zip(chain.symbols, chain.values.reshape(len(chain.values), -1).T, strict=True)
    bounds = {lower(symbol): (float(v.min()), float(v.max())) for symbol, v in ends.items()}
    bounds[lower(problem.time)] = times[0], times[-1]
    of_states = Ranges(lower.graph, dict(bounds))
    for control, (low, high) in zip(problem.u, problem.bounds, strict=True):
        bounds[lower(control)] = of_states[lower(low)].low, of_states[lower(high)].high
    return bounds
