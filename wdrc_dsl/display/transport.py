"""Plot a worst case against the samples, showing how mass moved."""

from __future__ import annotations

from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.display.axes import finish, panels, text
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import describe
from wdrc_dsl.routes.answer import Answer


def plot_worst_case(answer: Answer, stage: int, point: Floats, ax: Any, label: str | None) -> Any:
    """Draw the distributions at a state; beyond two disturbances, the two that moved most."""
    problem = answer.problem
    noise = problem.noise_at(answer.time(stage), point)
    if not problem.w:
        raise ModelError(f"'{problem.name}' has no disturbance, so it has no worst case.")
    worst = answer.worst_case(point[None], answer.feasible_controls(point[None], stage), stage)
    atoms, weights, count = worst.atoms[0], worst.weights[0], len(noise.weights)
    # Atom i came from sample i, and a last one from the sample that lost mass.
    split = [(noise.weights - weights[:count]).argmax()] * (len(weights) - count)
    sources = noise.samples[[*range(count), *split]]
    moved = (weights > 1e-12) & (atoms != sources).any(axis=1)
    shown = np.sort(np.argsort(-(weights @ abs(atoms - sources)), kind="stable")[:2])
    (panel,) = panels(1, ax)
    caption = text(label or "worst case")
    if len(shown) == 1:
        places, groups = np.unique(atoms[:, 0], return_inverse=True)
        heights = np.bincount(groups, weights)
        nominal, adverse = (noise.samples[:, 0], noise.weights), (places, heights)
        panel.vlines(nominal[0], 0, nominal[1], color="0.8", linewidth=5, label="samples")
        (dots,) = panel.plot(
            *(a[heights > 1e-12] for a in adverse), "o", markersize=5, label=caption
        )
        panel.vlines(places, 0, heights, color=dots.get_color(), linewidth=1)
        starts, ends = (np.column_stack([p[:, 0], weights / 2]) for p in (sources, atoms))
        panel.set_ylim(0, 1.35 * max(heights.max(), noise.weights.max()))
    else:
        starts, ends = sources[:, shown], atoms[:, shown]
        panel.scatter(*starts[:count].T, 90 * count * noise.weights, color="0.8", label="samples")
        panel.scatter(*ends.T, 30 * count * weights, label=caption)
    for start, end in zip(starts[moved], ends[moved], strict=True):
        arrow = {"arrowstyle": "->", "color": "C3", "shrinkA": 0, "shrinkB": 1}
        panel.annotate("", end, start, arrowprops=arrow)
    names = [*(problem.w[column] for column in shown), "probability"]
    title = describe(problem.coordinates, point) if 0 < len(point) <= 3 else ""
    finish(panel, names[0], names[1], title)
    return panel
