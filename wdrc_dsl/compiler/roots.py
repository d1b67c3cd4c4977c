"""The points that a model names: the values of a control at which a condition switches.

A comparison ``a < b`` or ``a = b``, a sign or a floor can jump only where some function g, its
switch, is zero. Its roots in a control are formulas in the state and the earlier controls, where
`equations` finds them. A false root costs a search a little time, and no more. Without formulas,
the search solves for the roots numerically.

Controls are chosen in order, so a switch is solved for the last control that it uses. Where two
roots of one control meet, or a root meets a bound, the best value of that control may jump. So
their difference is a switch for the earlier controls, much as in `feasibility`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.equations import EquationSolver
from wdrc_dsl.compiler.feasibility import Level
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.language.shared import distinct_parts

_JUMPING_FUNCTIONS = (
    sympy.Rel, sympy.Heaviside, sympy.KroneckerDelta, sympy.sign, sympy.floor, sympy.ceiling,
    sympy.Mod, sympy.frac,
)  # fmt: skip

_COMPARISONS = (op.LESS, op.LESS_EQUAL, op.EQUAL)
_STAIRS = (op.FLOOR, op.MOD)

#: The steps of a floor that are named, from the lowest that the control's interval reaches.
_MOST_STEPS = 128
#: The roots of a control whose meetings are named for the earlier controls.
_MOST_MEETING = 8
#: The switches of one control that are solved numerically, unless the model itself has more that
#: use no disturbance, and the roots sought of each.
_MOST_NUMERICAL, _NUMERICAL_ROOTS = 16, 8


class Root(NamedTuple):
    """A named value of a control."""

    node: int  # Its formula if `rank` is None, and otherwise the switch itself.
    magnitude: int  # The size of the terms of the formula, to which its rounding is proportional.
    rank: int | None = None  # Which root of the switch it is, counted from below.
    one_of_many: bool = False  # Whether it is the formula of a floor's step, or for one sample.


def nested_roots(
    graph: Graph,
    outputs: Sequence[int],
    controls: Sequence[int],
    levels: Sequence[Level],
    disturbances: Sequence[int],
    atoms: Callable[[], Floats],
    meetings: bool = True,
) -> list[list[Root]]:
    """Return the roots of each of the continuous `controls`, whose intervals are in `levels`.

    A switch that uses the `disturbances` is solved at each row of ``atoms()``. Such roots and the
    steps of floors can be many, so they come last. Without `meetings`, the roots of a control
    name no points for the earlier ones.
    """
    jumps = _jumping_nodes(graph, outputs, controls)
    if not jumps:
        return [[] for _ in controls]

    def is_uncertain(node: int) -> bool:
        return any(graph.depends_on(node, disturbance) for disturbance in disturbances)

    stairs = [node for node in jumps if graph.nodes[node].code in _STAIRS]
    switches = [_switch(graph, node) for node in jumps if node not in stairs]
    stairs = [node for node in stairs if not is_uncertain(node)]
    uncertain = [switch for switch in switches if is_uncertain(switch)]
    certain = [switch for switch in switches if not is_uncertain(switch)]
    sampled, most_numerical = [], max(_MOST_NUMERICAL, len(certain))
    if uncertain:
        for atom in atoms():
            inputs = dict(zip(disturbances, map(graph.constant, atom), strict=True))
            sampled += [graph.substitute(switch, inputs) for switch in uncertain]

    found: list[list[Root]] = []
    for index, control in reversed(list(enumerate(controls))):
        ends, later = (levels[index].lower, levels[index].upper), controls[index + 1 :]
        own = _ending_with(graph, certain, control, later)
        few, remainders = _roots(graph, own, control, most_numerical)
        many = _ending_with(graph, sampled, control, later)
        for node in _ending_with(graph, stairs, control, later):
            many += _steps(graph, node, controls, levels)
            if meetings:  # Its steps meet the bounds at the steps of these floors.
                stairs += [graph.substitute(node, {control: end}) for end in ends]
        more, _ = _roots(graph, many, control, _MOST_NUMERICAL)
        more = [root for root in more if root not in few]
        numerical = [root for root in more if root.rank is not None]
        crowd = [root._replace(one_of_many=True) for root in more if root.rank is None]
        found.insert(0, few + numerical + crowd)
        formulas = [root.node for root in few if root.rank is None][:_MOST_MEETING]
        pairs = itertools.chain(
            itertools.product(formulas, ends),
            itertools.combinations(formulas, 2),
        )
        certain += remainders
        if meetings:
            certain += [graph.subtract(first, second) for first, second in pairs]
            certain += _radicands(graph, formulas)
    return found


@lru_cache(maxsize=16)
def switching_symbols(expressions: tuple[sympy.Basic, ...]) -> frozenset[sympy.Symbol]:
    """Return the symbols in the conditions, signs and floors of some expressions."""
    parts = [part for part in distinct_parts(expressions) if isinstance(part, _JUMPING_FUNCTIONS)]
    return frozenset(part for part in distinct_parts(parts) if part.is_Symbol)


def _jumping_nodes(graph: Graph, outputs: Sequence[int], controls: Sequence[int]) -> list[int]:
    """Return the operations behind the outputs that can jump as the controls move."""
    return [
        node
        for node in graph.needed(outputs)
        if graph.nodes[node].code in (*_COMPARISONS, *_STAIRS, op.SIGN)
        and any(graph.depends_on(node, control) for control in controls)
    ]


def _switch(graph: Graph, node: int) -> int:
    """Return the switch of a comparison or a sign."""
    code, operands, _ = graph.nodes[node]
    return operands[0] if code == op.SIGN else graph.subtract(*operands)


def _ending_with(graph: Graph, nodes: list[int], control: int, later: Sequence[int]) -> list[int]:
    """Return the distinct nodes that use the control, and no later one."""
    return [
        node
        for node in dict.fromkeys(nodes)
        if graph.depends_on(node, control) and not any(graph.depends_on(node, v) for v in later)
    ]


def _steps(graph: Graph, node: int, controls: Sequence[int], levels: Sequence[Level]) -> list[int]:
    """Return a switch for each integer that the argument of a floor may pass.

    The integers depend on no control, so that each root moves continuously with the earlier ones.
    """
    code, operands, _ = graph.nodes[node]
    argument = operands[0] if code == op.FLOOR else graph.apply(op.DIV, *operands)
    least = most = argument
    for control, level in reversed(list(zip(controls, levels, strict=False))):
        places = [level.lower, level.upper]
        if graph.affine(argument, control) is None:
            # It may turn between the ends, as |v| does. It is likely to turn at zero.
            capped_zero = graph.apply(op.MIN, level.upper, graph.constant(0))
            places.append(graph.apply(op.MAX, level.lower, capped_zero))
        least = graph.combine(op.MIN, {graph.substitute(least, {control: p}) for p in places})
        most = graph.combine(op.MAX, {graph.substitute(most, {control: p}) for p in places})
    first = graph.apply(op.FLOOR, least)
    span, count = graph.value(graph.subtract(most, first)), _MOST_STEPS
    if span is not None and span < _MOST_STEPS:
        count = math.floor(span) + 1
    integers = [graph.apply(op.ADD, first, graph.constant(step)) for step in range(count)]
    return [graph.subtract(argument, integer) for integer in integers]


def _radicands(graph: Graph, formulas: Sequence[int]) -> list[int]:
    """Return what the formulas take square roots of. Where that is zero, two roots are born."""
    nodes = [graph.nodes[node] for node in graph.needed(formulas)]
    return [node.operands[0] for node in nodes if node.code == op.SQRT]


def _roots(
    graph: Graph, switches: Sequence[int], control: int, most_numerical: int
) -> tuple[list[Root], list[int]]:
    """Return the distinct roots in one control, and the switches on branches free of it."""
    solver, roots, remainders, unsolved = EquationSolver(graph, control), [], [], []
    for switch in switches:
        solutions = solver.solve(switch)
        roots += [Root(node, _magnitude(graph, node)) for node in solutions.formulas]
        remainders += solutions.remainders
        if not solutions.complete:
            unsolved.append(switch)
    for switch in unsolved[:most_numerical]:
        roots += [Root(switch, graph.constant(0), rank) for rank in range(_NUMERICAL_ROOTS)]
    return list(dict.fromkeys(roots)), remainders


def _magnitude(graph: Graph, output: int) -> int:
    """Return the size that a formula would have if none of its sums cancelled."""
    sizes: dict[int, int] = {}
    for node in graph.needed([output]):
        code, operands, _ = graph.nodes[node]
        if code in (op.ADD, op.MUL):
            sizes[node] = graph.apply(code, *(sizes[operand] for operand in operands))
        elif code == op.DIV:
            numerator, denominator = operands
            sizes[node] = graph.apply(code, sizes[numerator], graph.apply(op.ABS, denominator))
        else:
            sizes[node] = graph.apply(op.ABS, node)
    return sizes[output]
