"""Test whether conditions make a graph jump, as a fixed cost does and a Huber loss does not.

At each of some points, one control is put on a root of a condition, and then just to each side. The
outputs jump if they move by far more than so short a step explains. This is a test on samples, and
no proof: a jump that exists only for rare states can be missed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.roots import Root

_STEP = 1e-9  # The step from a root, as a share of the control's spread.
_LEAST_JUMP = 1e-6  # A change counts as a jump above this share of the output's spread.
_ROUNDING = 1e-13  # Both of those are raised by this share of the numbers involved.
_MOST_ROOTS = 32  # So many roots of a control are tested.


def jumps_at_roots(
    graph: Graph, outputs: Sequence[int], inputs: Floats, control: int, roots: Sequence[Root]
) -> bool:
    """Return whether an output jumps at a root of the control. A row of `inputs` is one input."""

    def evaluate(nodes: Sequence[int], values: Floats) -> Floats:
        moved = [values if node == control else row for node, row in enumerate(inputs)]
        return np.array(np.broadcast_arrays(values, *graph.evaluate(nodes, moved))[1:])

    usual = np.ma.masked_invalid(evaluate(outputs, inputs[control]))
    spread = np.ma.filled(np.ma.ptp(usual, axis=1, keepdims=True), 0.0)
    for root in roots[:_MOST_ROOTS]:
        if root.rank is not None:
            return True  # Without a formula, the root cannot be tested.
        places, magnitudes = evaluate([root.node, root.magnitude], inputs[control])
        step = _STEP * np.ptp(inputs[control]) + _ROUNDING * magnitudes
        with np.errstate(invalid="ignore"):
            values = np.array([evaluate(outputs, places + side * step) for side in (-1, 0, 1)])
            least = _LEAST_JUMP * spread + _ROUNDING * abs(values).min(axis=0)
            if (np.ptp(values, axis=0) > least).any():
                return True
    return False
