"""What a user must be told about an undiscounted total: where it is infinite, or unreliable."""

from __future__ import annotations

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools, Floats
from wdrc_dsl.errors import SolveError
from wdrc_dsl.routes.grid.anchored import AnchoredIteration
from wdrc_dsl.routes.grid.chains import ChainTotal

#: A stand-in within this share of the domain's width from its node is at that node.
_AT_NODE = 1e-9
#: The process is sure to go on if it stops with less than this probability.
_SURE = 1e-9


def require_some_finite(iteration: AnchoredIteration, chain: ChainTotal) -> None:
    """Raise if a total is infinitely good, or none is finite but where a stop already holds."""
    finite = np.isfinite(chain.totals) & iteration.feasible & _going_on(iteration)
    if (chain.averages < 0).any() or not finite.any():
        message = endless_message(iteration, chain)
        raise SolveError(message[0].lower() + message[1:])


def _going_on(iteration: AnchoredIteration) -> Bools:
    """Return whether each node is one where no rule on the states alone has stopped the model."""
    return ~iteration.operators.grid.stopping.holds(iteration.mesh.points, 0)


def endless_message(iteration: AnchoredIteration, chain: ChainTotal) -> str:
    """Return from which nodes the total is infinite, why, and what to do."""
    problem, points = iteration.problem, iteration.operators.points
    going_on = _going_on(iteration)
    if (chain.averages < 0).any():
        endless, cause = np.isneginf(chain.totals), "it can go on for ever"
    else:
        endless = np.isinf(chain.totals)
        cause = "no stop is reached" if problem.stops else "it goes on for ever"
    # The trouble lies at a recurrent node, so one of those is named.
    recurrent = endless & (chain.averages != 0)
    if (recurrent & going_on).any():
        recurrent &= going_on
    node, count = recurrent.argmax(), (endless & going_on).sum()
    nodes = "every node" if count == len(points) else f"{count} of {len(points)} nodes"
    # Interpolation can add a cost in every stage, so the model's own total may still be finite.
    subject = "The total" if iteration.mesh.integer.all() else "On this grid the total"
    message = (
        f"{subject} is infinite from {nodes}. From {problem.where(points[node], 0)}, {cause}, and "
        f"the stage term averages {problem.sign * chain.averages[node]:.4g}. "
    )
    if problem.stops:
        message += "Check the stops, use a discount below 1, or remove them and use average=True."
    else:
        message += "For the long-run average use average=True, or else a discount below 1."
    if not iteration.mesh.integer.all() and (chain.averages >= 0).all():
        message += " If the state should come to rest at no cost, the grid needs a node there."
    return message


def edge_warnings(
    iteration: AnchoredIteration, matrix: scipy.sparse.csr_array, costs: Floats, totals: Floats
) -> list[str]:
    """Return a warning if the policy gains by waiting on the edge of the stopping region.

    A node beyond the edge stands for a point on it; see `stopping`. Interpolation takes a state
    that waits there to the next node inside, sooner or later, but the model does not.
    """
    mesh, region = iteration.mesh, iteration.operators.grid.stopping
    if not region.exists or mesh.integer.all():
        return []
    states, widths = len(mesh.axes), np.maximum(np.ptp(mesh.box, axis=0), np.finfo(float).tiny)
    nodes, stand_ins = mesh.points[:, :states], region.stand_ins(mesh.points, 0)
    gaps = abs((stand_ins[:, :states] - nodes) / widths).max(axis=1)
    moves = abs((matrix @ nodes - stand_ins[:, :states]) / widths).max(axis=1)
    is_free = (costs == 0) & (matrix.sum(axis=1) > 1 - _SURE)
    is_entered = _going_on(iteration) @ matrix > _SURE
    waits = (gaps > _AT_NODE) & (moves < gaps / 2) & is_free & is_entered & (totals < 0)
    if not waits.any():
        return []
    return [
        f"The policy waits at no cost on the edge of a stop, at "
        f"{iteration.problem.where(stand_ins[waits.argmax()], 0)}, which is between nodes. "
        "Interpolation lets it drift away from there, so the values may be far too good. Put a "
        "node on that edge, or give waiting a cost."
    ]
