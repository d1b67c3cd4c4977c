"""The exact worst case of a loss that is a maximum of concave pieces, by one cone program.

Let sample s[i] have the weight q[i]. It sends the share y[i,k] of its mass to one point of piece k,
namely s[i] + z[i,k] / y[i,k]. With the pieces g[k], the metric's norm and the order p:

    maximise    sum of q[i] y[i,k] g[k](s[i] + z[i,k] / y[i,k])
    subject to  sum of q[i] y[i,k] |z[i,k] / y[i,k]|**p <= radius**p,
                the shares of each sample add up to 1, and each point is in its piece's region.

A penalty moves the sum in the first constraint to the objective. Each term is the perspective of a
concave or convex function, so the program is convex in (y, z). Its dual objective bounds the worst
case from above, and its points attain that bound to the solver's accuracy.

Source: Mohajerin Esfahani and Kuhn, "Data-driven distributionally robust optimization using the
Wasserstein metric: performance guarantees and tractable reformulations" (2018).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats, Ints, largest
from wdrc_dsl.compiler.cones import Affine, Cone, ConeProgram, ConeSolution, Status, total
from wdrc_dsl.compiler.conic import ONE, Epigraphs, Translation
from wdrc_dsl.compiler.functions import NORM_ORDERS
from wdrc_dsl.compiler.pieces import Piece
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.routes.stage.regions import Regions
from wdrc_dsl.routes.stage.structure import LossStructure
from wdrc_dsl.routes.stage.support import far_box, near_box

#: A share of mass or of transport below this is the solver's noise.
_NEGLIGIBLE_SHARE = 1e-9
#: A point is put on a side of the support if it is this close, as a share of a typical move.
_ON_THE_SIDE = 1e-7
#: The solver's points lie on a region's boundary, perhaps just outside it. So each is also tried
#: at these shares of the way to a point well inside.
_NUDGES = (0.0, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-4)
#: The changes in the loss count as at least this share of the gaps between its pieces.
_LEAST_SCALE = 1e-4
#: A gain may be wrong by so many roundings of the loss and of the disturbance.
_ROUNDINGS = 16
#: A typical move under a penalty is estimated in so many rounds.
_LENGTH_ROUNDS = 4
#: So many results are kept, counted in samples. The loss often uses only part of the state.
_REMEMBERED_SAMPLES = 200_000


class Moves(NamedTuple):
    """The `points` that a worst case uses, each with the sample that `owns` it.

    No distribution gains more than `bound` on the samples' own expected loss, net of any penalty.
    If the solver failed, `bound` is NaN. `scale` is the size of the changes in the loss that the
    solver saw, and `rounding` their error. `price` is the multiplier of a ball's budget.
    """

    points: Floats
    owners: Ints
    bound: float
    scale: float
    rounding: float
    price: float


class _Block(NamedTuple):
    """The variables of one piece, and a point inside its region if that has conditions."""

    share: Affine
    moves: list[Affine]
    inside: Floats | None


class ConeOracle:
    """Finds the worst case of one loss. `inputs` are a point, the time and the controls."""

    def __init__(self, structure: LossStructure, noise: Noise, support: Floats) -> None:
        self._structure, self._noise, self._support = structure, noise, support
        self._near, self._far = near_box(noise, support), far_box(noise, support)
        self._order = NORM_ORDERS[str(noise.metric)]
        self._regions = Regions(structure, support, self._near)
        # The graph's first nodes are its inputs, and the disturbances are the last of those.
        input_count = structure.analysis.forms.variables[0]
        self._used = [n for n in structure.graph.needed([structure.loss]) if n < input_count]
        remembered = max(1, _REMEMBERED_SAMPLES // len(noise.samples))
        self._remembered = lru_cache(remembered)(self._solve)

    def __call__(self, inputs: Floats) -> Moves:
        key = np.zeros(len(inputs))
        key[self._used] = inputs[self._used]
        return self._remembered(tuple(key))

    def losses(self, inputs: Sequence[float] | Floats, points: Floats) -> Floats:
        """Return the terms of the loss that the disturbance affects, at points on the last axis."""
        structure = self._structure
        [values] = structure.graph.evaluate(
            [structure.loss], [*inputs, *np.moveaxis(points, -1, 0)]
        )
        return np.broadcast_to(values, points.shape[:-1])

    def gain(self, inputs: Floats, points: Floats, owners: Ints, weights: Floats) -> float:
        """Return what a distribution gains on the samples, net of any penalty."""
        noise = self._noise
        origins = noise.samples[owners]
        gains = self.losses(inputs, points) - self.losses(inputs, origins)
        if noise.penalty:
            gains -= noise.scaled_size * self._costs(points - origins)
        return float(weights @ gains)

    def _costs(self, moves: Floats) -> Floats:
        return self._noise.scaled_costs(np.linalg.norm(moves, self._order, axis=-1))

    def _solve(self, inputs: tuple[float, ...]) -> Moves:
        with np.errstate(all="ignore"):
            noise, length = self._noise, self._typical_move(inputs)
            lengths = np.minimum(length, np.ptp(self._support, axis=0))
            at_samples = self.losses(inputs, noise.samples)
            program = ConeProgram(len(noise.samples))
            blocks, gains, costs = [], [], []
            for piece in self._structure.pieces:
                is_empty, inside = self._regions.interior(piece, inputs)
                if is_empty:
                    continue
                share, moves = program.variable(), [size * program.variable() for size in lengths]
                value, cost = self._add_piece(
                    Epigraphs(program, share), piece, moves, inputs, length
                )
                blocks.append(_Block(share, moves, inside))
                gains.append(value - at_samples)
                costs.append(cost.homogeneous(share))
            shares = [block.share for block in blocks]
            program.require(Cone.NONNEGATIVE, shares)
            program.require(Cone.ZERO, [total(shares) - 1.0])

            # Costs are in units of length**p, and weights are relative to the largest.
            weights = noise.weights / noise.weights.max()
            gain = weights * total(map(Affine.homogeneous, gains, shares))
            cost, unit_cost = weights * total(costs), float(noise.scaled_costs(np.array(length)))
            if noise.spends_budget:
                # No move costs more than 1 unit if the radius exceeds the support.
                allowed = 1.0 if length == noise.size else 2.0
                budget = program.require_total(allowed * weights * ONE - cost)
            elif noise.penalty:
                gain -= noise.scaled_size * unit_cost * cost
            scale = max(largest(np.maximum(g.constant, 0) + g.variation) for g in gains)
            if scale == 0:  # No piece exceeds the loss at any sample.
                return Moves(noise.samples[:0], np.zeros(0, np.int64), 0.0, 0.0, np.inf, 0.0)
            scale = max(scale, _LEAST_SCALE * max(largest(np.asarray(g.constant)) for g in gains))
            solution = program.minimise(-gain, scale)

            price = noise.scaled_size
            if noise.spends_budget:
                price = float(solution.prices(budget)[0]) / unit_cost if allowed == 1 else 0.0
            found = [self._points(solution, block, inputs, lengths, price) for block in blocks]
        bound = -solution.bound * noise.weights.max()
        if solution.status == Status.UNBOUNDED:
            bound = np.inf
        elif solution.status != Status.SOLVED:
            bound = np.nan
        points, owners = map(np.concatenate, zip(*found, strict=True))
        relative_rounding = np.spacing(largest(noise.samples)) / length
        rounding = _ROUNDINGS * (np.spacing(largest(at_samples)) + scale * relative_rounding)
        multiplier = price * noise.price_unit if price > 0 else 0.0
        return Moves(points, owners, bound, scale, float(rounding), multiplier)

    def _add_piece(
        self,
        epigraphs: Epigraphs,
        piece: Piece,
        moves: list[Affine],
        inputs: Sequence[float],
        length: float,
    ) -> tuple[Affine, Affine]:
        """Keep the moved samples in a piece's region. Return its value, and the cost of moving."""
        analysis, noise = self._structure.analysis, self._noise
        points = [move + origins for move, origins in zip(moves, noise.samples.T, strict=True)]
        variables = dict(zip(analysis.forms.variables, points, strict=True))
        translate = Translation(analysis, epigraphs, variables, inputs)
        margins = self._regions.to_sides(points)
        margins += [translate(node) for node, _ in piece.conditions if analysis.forms.varies(node)]
        if margins:
            epigraphs.require(Cone.NONNEGATIVE, margins)
        if noise.penalty == 0:
            return translate(piece.value), 0.0 * ONE
        # A variable of its own for the distance keeps the power's base at unit size.
        distance = epigraphs.program.variable()
        norm = epigraphs.norm([1 / length * move for move in moves], self._order)
        epigraphs.require(Cone.NONNEGATIVE, [distance - norm])
        cost = distance if noise.p == 1 else epigraphs.power(distance, noise.p)
        return translate(piece.value), cost

    def _typical_move(self, inputs: Sequence[float]) -> float:
        """Return the radius, or the distance at which the penalty is about the change in loss."""
        noise, samples = self._noise, self._noise.samples
        widest = float(np.linalg.norm(np.ptp(self._support, axis=0), self._order)) or 1.0
        if noise.spends_budget:
            return min(noise.size, widest)
        length = float(np.ptp(self._near, axis=0).max()) or 1.0
        if noise.p == 1 or not noise.penalty:
            return length
        axes = np.eye(samples.shape[1])[:, None]
        for _ in range(_LENGTH_ROUNDS):
            probes = np.clip(samples + length * np.vstack([axes, -axes]), *self._support)
            change = largest(self.losses(inputs, probes) - self.losses(inputs, samples))
            if change == 0:  # The loss is flat nearby, as a chance is.
                change = largest(
                    np.diff(self._structure.analysis.forms.ranges[self._structure.loss])
                )
            length = min(noise.length_unit * (change or 1.0) ** (1 / noise.p), widest)
        return length

    def _points(
        self,
        solution: ConeSolution,
        block: _Block,
        inputs: Sequence[float],
        lengths: Floats,
        price: float,
    ) -> tuple[Floats, Ints]:
        """Return the points to which the solution sends mass in one piece, and their samples."""
        shares = solution.value(block.share)
        moves = np.column_stack([solution.value(move) for move in block.moves])
        sizes = np.max(abs(moves) / np.where(lengths > 0, lengths, 1.0), axis=1)
        owners = np.flatnonzero(np.isfinite(sizes) & (np.fmax(shares, sizes) > _NEGLIGIBLE_SHARE))
        origins, moves = self._noise.samples[owners], moves[owners]
        # A vanishing share may go ever further out. It is stopped at the far box.
        rooms = np.where(moves > 0, self._far[1], self._far[0]) - origins
        is_open = np.isinf(np.where(moves > 0, self._support[1], self._support[0]))
        least = np.where(is_open, moves / rooms, 0.0).max(axis=1)
        shares = np.maximum(shares[owners], np.maximum(least, np.finfo(float).tiny))
        points = np.clip(origins + moves / shares[:, None], *self._far)
        for side in self._support:
            points = np.where(abs(points - side) <= _ON_THE_SIDE * lengths, side, points)
        if block.inside is not None:
            trials = points + np.reshape(_NUDGES, (-1, 1, 1)) * (block.inside - points)
            gains = self.losses(inputs, trials) - price * self._costs(trials - origins)
            best = np.nan_to_num(gains, nan=-np.inf).argmax(axis=0)
            points = np.clip(trials[best, np.arange(len(owners))], *self._far)
        is_sound = np.isfinite(self.losses(inputs, points))
        return points[is_sound], owners[is_sound]
