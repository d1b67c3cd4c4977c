"""Guarantees of Wasserstein distributionally robust control, as functions.

They follow Yang, "Wasserstein distributionally robust stochastic control: a data-driven approach".
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from wdrc_dsl.compiler.functions import distances
from wdrc_dsl.errors import DataError, ModelError, SolveError
from wdrc_dsl.language.ambiguity import Metric, WassersteinBall
from wdrc_dsl.language.resolution import symbolic_distance
from wdrc_dsl.language.samples import arrange_samples
from wdrc_dsl.memory import require_memory
from wdrc_dsl.routes.options import positive_integer
from wdrc_dsl.solution import Solution

__all__ = [
    "a_priori_radius",
    "modified_policy_iteration_count",
    "penalty_certificate",
    "value_iteration_count",
    "wasserstein_distance",
]


def a_priori_radius(
    samples: int, *, reliability: float, p: float, dimension: int, q: float, c1: float, c2: float
) -> float:
    """Return a radius whose ball holds the true distribution with probability `reliability`.

    Fournier and Guillin's inequality bounds ``W_p**p``, so this is the p-th root of the paper's
    formula. That formula has a gap in the number of samples for ``p = dimension / 2``, where the
    inequality gives the radius 1.

    Parameters
    ----------
    samples, dimension : int
        The number of samples, and of entries in each.
    reliability, p : float
        The probability, in (0, 1), and the order of the distance.
    q, c1, c2 : float
        A tail exponent above `p`, with ``E exp(|w|**q)`` finite, and the inequality's constants.
    """
    positive_integer(samples, "samples")
    positive_integer(dimension, "dimension")
    _require(0 < reliability < 1, "reliability must be between 0 and 1")
    _require(1 <= p < q < math.inf, "p and q must satisfy 1 <= p < q")
    _require(c1 > 0 and c2 > 0, "c1 and c2 must be positive")
    level = max(math.log(c1 / (1 - reliability)), 0) / (c2 * samples)
    if level > 1:
        cost = level ** (p / q)
    elif 2 * p != dimension or level == 0:
        cost = level ** min(0.5, p / dimension)
    elif level * math.log(3) ** 2 >= 1:
        cost = 1.0
    else:
        cost = scipy.optimize.brentq(lambda t: t / math.log(2 + 1 / t) - level**0.5, level**0.5, 1)
    return float(cost ** (1 / p))


def value_iteration_count(epsilon: float, *, discount: float, cost_bound: float) -> int:
    """Return how many sweeps from a value of zero make the greedy policy `epsilon`-optimal.

    `cost_bound` bounds the absolute stage cost.
    """
    _require(
        epsilon > 0 and cost_bound >= 0, "epsilon must be positive, and cost_bound not negative"
    )
    _require(0 <= discount < 1, "the discount must be in [0, 1)")
    if not (discount and cost_bound):
        return 0
    ratio = (1 - discount) ** 2 * epsilon / (2 * cost_bound * discount)
    return max(math.floor(math.log(ratio) / math.log(discount)) + 1, 0)


def modified_policy_iteration_count(epsilon: float, *, discount: float, residual: float) -> int:
    """Return how many improvements make the policy `epsilon`-optimal, for any `sweeps`.

    `residual` bounds ``|Tv - v|`` at the start, as ``report.residuals[0]`` does.
    """
    _require(
        epsilon > 0 and 0 <= residual < math.inf,
        "epsilon must be positive, and residual not negative",
    )
    _require(0 <= discount < 1, "the discount must be in [0, 1)")
    count = 1
    while 2 * residual * count * discount**count >= (1 - discount) ** 2 * epsilon:
        count += 1
    return count


def penalty_certificate(solution: Solution, at: Any, *, distance: float) -> Any:
    """Return a bound on a penalty solution's true expected total from the states `at`.

    The value alone is no bound. It becomes one after charging ``penalty * distance**p`` a stage,
    where `distance` is at least the Wasserstein distance from the samples to the truth.
    """
    problem, noise = solution._answer.problem, solution._answer.problem.noise
    _require(noise.penalty is not None, "the solution must come from a WassersteinPenalty")
    _require(distance >= 0, "the distance cannot be negative")
    stages, discount = solution._answer.stage_count, problem.discount
    weight = (
        1 / (1 - discount)
        if stages is None
        else sum(discount**t for t in range(stages - solution._stage))
    )
    return solution.value(at) + problem.sign * noise.size * distance**noise.p * weight


def wasserstein_distance(
    first: Any,
    second: Any,
    *,
    p: float,
    metric: Metric = "euclidean",
    first_weights: Any = None,
    second_weights: Any = None,
) -> float:
    """Return the Wasserstein distance of order `p` between two samples.

    The samples, their weights and the metric are as for `WassersteinBall`.
    """
    one = WassersteinBall(first, radius=0, p=p, metric=metric, weights=first_weights)
    two = WassersteinBall(second, radius=0, p=p, metric=metric, weights=second_weights)
    columns = one.samples if isinstance(one.samples, dict) else {"w": one.samples}
    layout = {name: [name] * (c.size // len(c)) for name, c in columns.items()}
    if isinstance(two.samples, dict) and two.samples.keys() != layout.keys():
        raise DataError("give both samples as arrays, or both with the same column names.")
    a, b = (arrange_samples(ball.samples, layout) for ball in (one, two))
    if a.shape[1] == 1 and isinstance(metric, str):
        # On a line, the best transport matches quantiles.
        orders = [np.argsort(rows[:, 0]) for rows in (a, b)]
        levels = [
            ball.weights[order].cumsum() for ball, order in zip((one, two), orders, strict=True)
        ]
        edges = np.union1d([0], np.concatenate(levels))
        middles = (edges[1:] + edges[:-1]) / 2
        left, right = (
            o[np.searchsorted(c[:-1], middles)] for o, c in zip(orders, levels, strict=True)
        )
        return float((np.diff(edges) @ abs(a[left, 0] - b[right, 0]) ** p) ** (1 / p))
    require_memory(600.0 * len(a) * len(b), "the transport plans", "Use fewer samples.")
    ground = metric if isinstance(metric, str) else symbolic_distance(metric, a.shape[1], {})
    costs = distances(a[:, None], b, ground, {}) ** p
    _require(
        bool((costs >= 0).all() and costs.max() < np.inf),
        "the metric must be finite and not negative",
    )
    sparse, unit = scipy.sparse, costs.max() or 1.0
    rows = sparse.kron(sparse.eye(len(a)), np.ones((1, len(b))))
    marginals = sparse.vstack([rows, sparse.kron(np.ones((1, len(a))), sparse.eye(len(b)))])
    masses = np.concatenate([one.weights, two.weights])
    exact = {"dual_feasibility_tolerance": 1e-10}
    plan = scipy.optimize.linprog(costs.ravel() / unit, A_eq=marginals, b_eq=masses, options=exact)
    if not plan.success:
        raise SolveError(f"the transport program failed: {plan.message}")
    return float((unit * max(plan.fun, 0)) ** (1 / p))


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise ModelError(f"{rule}.")
