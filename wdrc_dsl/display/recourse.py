"""Plots of the recourse against a disturbance, with a curve for each of a few states."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from wdrc_dsl.arrays import Floats, evenly_chosen, repeated_rows
from wdrc_dsl.display.axes import label_panel, plain_label
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.language.problem import Problem, describe
from wdrc_dsl.routes.answer import Answer

_VALUES = 201  # of the disturbance along the horizontal axis
_MOST_NAMED = 3  # With more coordinates or disturbances than this, a label does not list them.
_MOST_AXES = 4  # Only so many of the disturbances are tried as the horizontal axis.


def draw_recourse(
    answer: Answer, stage: int, points: Floats, panels: dict[int, Axes], label: str | None
) -> None:
    """Draw each entry of the recourse on its panel, against the disturbance that moves it most.

    The other disturbances stay at their medians. A gap in a curve has no feasible recourse.
    """
    problem = answer.problem
    if not problem.w:
        raise ModelError("there is no disturbance to plot the recourse against. Use policy().")
    noise = problem.noise_at(answer.time(stage), points[0])
    lines = [_line(problem, noise, axis) for axis in range(min(len(problem.w), _MOST_AXES))]
    points = points[np.isfinite(answer.values(points, stage))]
    curves = [_recourse_along(answer, stage, points, line) for line in lines]
    for entry, panel in panels.items():
        variations = [np.nansum(abs(np.diff(curve[..., entry]))) for curve in curves]
        axis = int(np.argmax(variations))
        marker = "." if problem.w[axis].is_integer else ""
        for point, curve in zip(points, curves[axis], strict=True):
            captions = [label] if label else []
            if 0 < len(point) <= _MOST_NAMED:
                captions.append(describe(problem.coordinates, point))
            caption = plain_label(", ".join(captions)) or None
            panel.plot(lines[axis][:, axis], curve[:, entry], marker=marker, label=caption)
        if problem.r[entry].is_integer:
            panel.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        pairs = zip(problem.w, lines[axis][0], strict=True)
        held = [f"{w} = {value:.4g}" for w, value in pairs if w != problem.w[axis]]
        title = ", ".join(held) if len(held) <= _MOST_NAMED else ""
        label_panel(panel, problem.w[axis], problem.r[entry], title)


def _recourse_along(answer: Answer, stage: int, points: Floats, disturbances: Floats) -> Floats:
    """Return the recourse, indexed by point, disturbance and entry."""
    curves = np.empty((len(points), len(disturbances), len(answer.problem.r)))
    for row, control in enumerate(answer.controls(points, stage)):
        repeated = repeated_rows(points[row], control, len(disturbances))
        curves[row] = answer.recourse(*repeated, disturbances, stage)
    return curves


def _line(problem: Problem, noise: Noise, axis: int) -> Floats:
    """Return disturbances that cross the support along an axis, or the samples on an open side."""
    ends, values = problem.support[:, axis], noise.samples[:, axis]
    low, high = np.where(np.isfinite(ends), ends, [values.min(), values.max()])
    if problem.w[axis].is_integer:
        line = low + evenly_chosen(int(high - low) + 1, _VALUES)
    else:
        line = np.linspace(low, high, _VALUES)
    disturbances = np.tile(np.quantile(noise.samples, 0.5, axis=0, method="lower"), (len(line), 1))
    disturbances[:, axis] = line
    return disturbances
