"""The worst case of given controls, from the losses that the best recourse leaves.

Sample i has the weight q_i. It may move to its points j, at the cost c_ij, for the loss l_ij. At
the price m of transport each sample takes the point with the largest ``l_ij - m * c_ij``. A
penalty fixes m. For a ball, m minimises the convex, piecewise-linear dual

    m * budget + sum_i q_i * max_j [l_ij - m * c_ij].

Each choice of points gives a line below it. The lines of a choice within the budget and of one
beyond it cross at the next price to try. At the optimum both choices are best, and the samples
change from one to the other until the budget is spent, so that at most one of them is split.

Where the candidates only start a search, each sample then climbs by a compass search (Kolda, Lewis
and Torczon, "Optimization by direct search", 2003), which finds a local maximum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import integer_mask
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.pyomo.recourse.responses import Responder, Responses
from wdrc_dsl.routes.grid.pyomo.tails import worst_weights
from wdrc_dsl.routes.stage.candidates import checked_distances
from wdrc_dsl.routes.stage.step import Sweep

#: A climb's first step is this share of the support's width, and it ends below the second share.
_FIRST_STEP, _LAST_STEP = 0.25, 1e-4
_MOST_CLIMBING_ROUNDS = 60
#: A step must gain this share of the spread of the losses, which is above the solver's error.
_LEAST_GAIN = 1e-9


class Plan(NamedTuple):
    """A worst case: N + 1 atoms, each of which is a sample in `owners` moved to one of its points.

    Atom i belongs to sample i, and the last atom to the sample that is split.
    """

    owners: Ints
    choices: Ints
    weights: Floats
    price: float


def worst_case(responder: Responder, state: Floats, controls: Floats) -> tuple[Sweep, float]:
    """Return the worst case as a sweep of one state, and the most by which it may be too high.

    This raises `NoRecourse` at a disturbance that can occur and has no best recourse.
    """
    program, known = responder.workshop.program, np.concatenate([state, controls])
    noise, feasible = program.noise, np.zeros(1, dtype=bool)
    if not noise.transports:
        found = _respond(responder, known, noise.samples)
        weights = worst_weights(noise, found.losses)
        worst = Distributions(noise.samples[None], weights[None], np.zeros(1), found.recourse[None])
        values = np.array([weights @ found.losses])
        return Sweep(values, controls[None], worst, feasible), float(found.gaps.max())

    moves = _Moves(responder, known)
    plan = best_plan(noise, moves.losses, moves.costs)
    if program.candidates.exchange:
        plan = moves.climb(plan)
    atoms = plan.owners, plan.choices
    value = plan.weights @ moves.losses[atoms]
    if not noise.spends_budget:
        value -= plan.price * (plan.weights @ moves.costs[atoms])
    multiplier = plan.price * noise.price_unit if plan.price > 0 else 0.0
    rows = moves.rows[atoms]
    worst = Distributions(
        moves.points[None, rows],
        plan.weights[None],
        np.array([multiplier]),
        moves.responses.recourse[None, rows],
    )
    sweep = Sweep(np.array([value]), controls[None], worst, feasible, hint=plan.owners[-1:])
    return sweep, float(moves.responses.gaps.max())


def best_plan(noise: Noise, losses: Floats, costs: Floats) -> Plan:
    """Return the worst case, given a row of losses and scaled costs for each sample's points."""
    weights, size, samples = noise.weights, noise.scaled_size, np.arange(len(losses))
    losses = np.where(np.isfinite(costs), losses - losses.min(), -np.inf)
    costs = np.where(np.isfinite(costs), costs, 0.0)

    def best_at(price: float) -> Ints:
        return (losses - price * costs).argmax(axis=1)

    def mean(table: Floats, choices: Ints) -> float:
        return float(weights @ table[samples, choices])

    price = 0.0 if noise.spends_budget else size
    far = best_at(price)
    if not noise.spends_budget or mean(costs, far) <= size:
        return Plan(np.append(samples, 0), np.append(far, far[0]), np.append(weights, 0), price)

    near = np.where(costs == 0, losses, -np.inf).argmax(axis=1)
    tried = set()
    while price not in tried:  # The prices are finitely many, and the best one repeats.
        tried.add(price)
        price = (mean(losses, far) - mean(losses, near)) / (mean(costs, far) - mean(costs, near))
        choices = best_at(price)
        if mean(costs, choices) > size:
            far = choices
        else:
            near = choices

    extra_costs = weights * (costs[samples, far] - costs[samples, near])
    spent = mean(costs, near) + np.cumsum(extra_costs)
    spent[-1] = mean(costs, far)
    split = int((spent > size).argmax())
    overspent = (spent[split] - size) / max(extra_costs[split], spent[split] - size)
    masses = np.append(weights, (1 - overspent) * weights[split])
    masses[split] *= overspent
    choices = np.append(np.where(samples < split, far, near), far[split])
    return Plan(np.append(samples, split), choices, masses, price)


class _Moves:
    """The points with their responses. Sample i may move to ``points[rows[i]]`` at ``costs[i]``."""

    def __init__(self, responder: Responder, known: Floats) -> None:
        self._responder, self._known = responder, known
        self._program = responder.workshop.program
        candidates = self._program.candidates
        columns, self.costs = candidates.lists
        points, places = np.unique(candidates.points, axis=0, return_inverse=True)
        # The outermost points come first, since they make the deepest feasibility cuts.
        low, high = points.min(axis=0), points.max(axis=0)
        order = np.argsort(-((points == low) | (points == high)).sum(axis=1), kind="stable")
        self.points, self.rows = points[order], np.argsort(order)[places.ravel()][columns]
        self.responses = _respond(responder, known, self.points)

    @property
    def losses(self) -> Floats:
        """The loss at each sample's points."""
        return self.responses.losses[self.rows]

    def climb(self, plan: Plan) -> Plan:
        """Add the neighbours of the atoms, at ever shorter steps, and return the last plan."""
        program = self._program
        noise, (low, high) = program.noise, program.candidates.support
        is_integer = integer_mask(program.problem.disturbances)
        directions = np.vstack([np.diag(high - low), -np.diag(high - low)])
        step, samples = _FIRST_STEP, np.arange(len(noise.weights))
        for _ in range(_MOST_CLIMBING_ROUNDS):
            atoms = self.points[self.rows[plan.owners, plan.choices]]
            # Beside the compass directions, an atom may move away from its sample or towards it.
            outward = step * (atoms - noise.samples[plan.owners])[:, None]
            trials = atoms[:, None] + step * directions
            trials = np.hstack([trials, atoms[:, None] + outward, atoms[:, None] - outward])
            trials = np.clip(np.where(is_integer, np.rint(trials), trials), low, high)
            before = (self.losses - plan.price * self.costs).max(axis=1)
            # The neighbours of the last atom are offered to all, so that the rows stay equal.
            shared = np.broadcast_to(trials[-1], trials[samples].shape)
            self._add(np.hstack([trials[samples], shared]))
            gain = noise.weights @ ((self.losses - plan.price * self.costs).max(axis=1) - before)
            plan = best_plan(noise, self.losses, self.costs)
            if gain <= max(_LEAST_GAIN, step**2 * _LAST_STEP) * np.ptp(self.responses.losses):
                step /= 2
            if step < _LAST_STEP:
                break
        return plan

    def _add(self, trials: Floats) -> None:
        """Add a row of further points for each sample."""
        problem, noise = self._program.problem, self._program.noise
        points, places = np.unique(
            trials.reshape(-1, trials.shape[-1]), axis=0, return_inverse=True
        )
        found = _respond(self._responder, self._known, points)
        costs = noise.scaled_costs(
            checked_distances(problem, noise, trials, noise.samples[:, None])
        )
        self.rows = np.hstack([self.rows, len(self.points) + places.reshape(costs.shape)])
        self.costs = np.hstack([self.costs, costs])
        self.points = np.vstack([self.points, points])
        self.responses = Responses(*map(np.concatenate, zip(self.responses, found, strict=True)))


def _respond(responder: Responder, known: Floats, points: Floats) -> Responses:
    """Return the responses to disturbances, after the `known` state and controls."""
    return responder.respond(np.hstack([np.tile(known, (len(points), 1)), points]))
