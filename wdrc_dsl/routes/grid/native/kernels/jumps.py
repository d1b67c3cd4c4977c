"""Search the continuous controls piece by piece, where the objective may jump between `pieces`.

Every combination of one piece for each control gets a scan of its own, about as dense as that of
the whole intervals, and with a node at each end. So each named point is tried exactly and from both
sides, and the other controls are searched while one of them sits on its point.

The steps of a floor and the points that the samples name can be very many. Of those, only the ones
nearest the best controls so far are tried.
"""

from __future__ import annotations

import math

from wdrc_dsl.routes.grid.native.kernels.basins import search_continuous
from wdrc_dsl.routes.grid.native.kernels.controls import set_share
from wdrc_dsl.routes.grid.native.kernels.inputs import ONE_OF_MANY
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit_if
from wdrc_dsl.routes.grid.native.kernels.pieces import (
    has_named_points,
    is_point,
    locate_piece,
    point_of,
)
from wdrc_dsl.routes.grid.native.kernels.workspace import (
    NAN_CONSTRAINT,
    NAN_COST,
    NAN_STATE,
    NO_FAULT,
    NONE,
    Workspace,
)

_FEWEST_NODES = 3  # With fewer, a scan could not bound how deep a basin is.
_NEAREST = 64  # So many of the many points are tried on each side, if one control alone has them.
_PROBES = (0.5, 0.0, 1.0)  # The shares of the earlier controls at which a piece is measured.
_EMPTY = -1.0  # The width of a piece that is empty at every probe, or is not to be tried.


@unit_if(has_named_points)
def search_pieces(work: Workspace) -> None:
    """Search each combination of pieces, by a depth-first walk with the integer controls fixed."""
    pieces, counts, first = work.pieces, work.tape.named_points.counts, work.scan.integer_controls
    pieces.active, pieces.located = True, first
    level = first
    pieces.chosen[level] = NONE
    while level >= first:
        pieces.chosen[level] += 1
        if pieces.chosen[level] > 2 * counts[level]:
            level -= 1
            continue
        width = _relative_width(work, level)
        if width == _EMPTY:
            continue
        _lay_scan(work, level, width)
        if level < len(counts) - 1:
            level += 1
            pieces.chosen[level] = NONE
        else:
            _search_chosen_pieces(work)
    pieces.active = False


@kernel
def _search_chosen_pieces(work: Workspace) -> None:
    """Search one combination. A named point at which the model is undefined is left out."""
    pieces, fault, on_point, most_nodes = work.pieces, work.fault, False, 1
    for level in range(work.scan.integer_controls, len(pieces.chosen)):
        on_point |= is_point(pieces.chosen[level])
        most_nodes = max(most_nodes, pieces.scan.counts[level])
    pieces.value_before, had_fault = work.best.value, fault.kind != NO_FAULT
    search_continuous(work, pieces.scan, 0.5 / most_nodes)
    if on_point and not had_fault and fault.kind in (NAN_COST, NAN_STATE, NAN_CONSTRAINT):
        fault.kind = NO_FAULT


@kernel
def _relative_width(work: Workspace, level: int) -> float:
    """Return the largest share of its interval that the chosen piece takes up, or `_EMPTY`."""
    pieces, tape, first, widest = work.pieces, work.tape, work.scan.integer_controls, _EMPTY
    for share in _PROBES:
        penalty = 0.0
        for earlier in range(first, level):
            if penalty == 0:
                penalty = set_share(work, earlier, share)
        if penalty != 0:
            widest = max(widest, 0.0)  # Nothing is known here, and the piece may exist nearby.
            continue
        low = work.scalars[tape.lower_bound[level]]
        high = max(work.scalars[tape.upper_bound[level]], low)
        if locate_piece(work, level, low, high) == 0 and _is_worth_trying(work, level, low, high):
            width = pieces.high[level] - pieces.low[level]
            widest = max(widest, width / (high - low) if width > 0 else 0.0)
        if level == first:
            break
    return widest


@kernel
def _is_worth_trying(work: Workspace, level: int, low: float, high: float) -> bool:
    """Return whether the chosen piece is not one of many, or is among those nearest the best."""
    named, piece = work.tape.named_points, work.pieces.chosen[level]
    if piece == 0 or named.ranks[level, point_of(piece)] != ONE_OF_MANY:
        return True
    crowded_levels = 0
    for other in range(len(named.counts)):
        if named.counts[other] > 0 and named.ranks[other, named.counts[other] - 1] == ONE_OF_MANY:
            crowded_levels += 1
    points, between = work.pieces.points[level], 0
    own, best = points[point_of(piece)], min(max(work.best.controls[level], low), high)
    for j in range(named.counts[level]):
        if min(own, best) < points[j] < max(own, best):
            between += 1
    return between <= _NEAREST // crowded_levels**2


@kernel
def _lay_scan(work: Workspace, level: int, width: float) -> None:
    """Set the nodes of the chosen piece, which takes up the share `width` of its interval."""
    whole, scan = work.scan, work.pieces.scan
    count = whole.counts[level]
    if work.tape.named_points.counts[level] == 0:
        for node in range(count):
            scan.nodes[level, node] = whole.nodes[level, node]
    else:
        if is_point(work.pieces.chosen[level]):
            count = 1
        count = min(count, max(_FEWEST_NODES, math.ceil(width * count)))
        for node in range(count):
            scan.nodes[level, node] = node / max(count - 1, 1)
    scan.counts[level] = count
