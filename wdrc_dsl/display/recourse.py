"""Plots of the recourse against a disturbance, with a curve for each of a few states."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from wdrc_dsl.arrays import Floats, evenly_chosen, repeated_rows
from wdrc_dsl.display.axes import label_panel, plain_label
from wdrc_dsl.display.summary import typical_samples
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.problem import describe
from wdrc_dsl.routes.answer import Answer

_VALUES = 201  # of the disturbance along the horizontal axis
_MOST_NAMED = 3  # With more coordinates or disturbances than this, a label does not list them.


def draw_recourse(
    answer: Answer, stage: int, points: Floats, panels: dict[int, Axes], label: str | None
) -> None:
    """Draw each entry of the recourse on its panel, against the first disturbance.

    The other disturbances stay at a typical sample. A gap in a curve has no feasible recourse.
    """
    problem = answer.problem
    if not problem.w:
        raise ModelError("there is no disturbance to plot the recourse against. Use policy().")
    disturbances = _along_first_disturbance(answer, stage, points[0])
    marker = "." if problem.w[0].is_integer else ""
    points = points[np.isfinite(answer.values(points, stage))]
    for point, control in zip(points, answer.controls(points, stage), strict=True):
        repeated = repeated_rows(point, control, len(disturbances))
        recourse = answer.recourse(*repeated, disturbances, stage)
        captions = [label] if label else []
        if 0 < len(point) <= _MOST_NAMED:
            captions.append(describe(problem.coordinates, point))
        caption = plain_label(", ".join(captions)) or None
        for entry, panel in panels.items():
            panel.plot(disturbances[:, 0], recourse[:, entry], marker=marker, label=caption)
    title = ""
    if 1 < len(problem.w) <= _MOST_NAMED:
        title = describe(problem.w[1:], disturbances[0, 1:])
    for entry, panel in panels.items():
        if problem.r[entry].is_integer:
            panel.yaxis.set_major_locator(MaxNLocator(integer=True))
        label_panel(panel, problem.w[0], problem.r[entry], title)


def _along_first_disturbance(answer: Answer, stage: int, point: Floats) -> Floats:
    """Return disturbances that cross the first one's support, or its samples on an open side."""
    problem = answer.problem
    noise = problem.noise_at(answer.time(stage), point)
    ends, values = problem.support[:, 0], noise.samples[:, 0]
    low, high = np.where(np.isfinite(ends), ends, [values.min(), values.max()])
    if problem.w[0].is_integer:
        line = low + evenly_chosen(int(high - low) + 1, _VALUES)
    else:
        line = np.linspace(low, high, _VALUES)
    disturbances = np.tile(typical_samples(noise, 1), (len(line), 1))
    disturbances[:, 0] = line
    return disturbances
