"""Plots of histories: trajectory fans, convergence, and the curves of a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from wdrc_dsl.arrays import Floats
from wdrc_dsl.display.axes import MOST_PANELS, finish, panels, returned, text


def plot_fans(series: Mapping[str, Floats], ax: Any, label: str | None) -> Any:
    """Draw each series' median over the paths, in bands that hold 50% and 90% of them."""
    names = list(series)[: MOST_PANELS if ax is None else np.size(ax)]
    axes = panels(len(names), ax)
    for name, panel in zip(names, axes, strict=True):
        paths = series[name]
        steps, levels = np.arange(paths.shape[1]), np.percentile(paths, [5, 25, 50, 75, 95], axis=0)
        marker = "o" * (len(steps) == 1)
        (line,) = panel.plot(steps, levels[2], marker=marker, label=label and text(label))
        for low, high in (levels[::4], levels[1::2]):
            panel.fill_between(steps, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, nbins="auto"))
        finish(panel, "step", name, "median, 50% and 90% of paths" * (len(paths) > 1))
    return returned(axes)


def plot_convergence(residuals: Sequence[float], ax: Any, label: str) -> Any:
    """Draw the residual of each iteration."""
    (panel,) = panels(1, ax)
    shown = np.where(np.array(residuals) > 0, residuals, np.nan)
    panel.plot(np.arange(len(shown)) + 1, shown, marker=".", label=text(label))
    panel.set_yscale("log" if np.isfinite(shown).any() else "linear")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(panel, "iteration", "largest change of the value")
    return panel


def plot_scores(
    records: Sequence[Mapping[str, Any]], name: str, goal: str, best: float | None, ax: Any
) -> Any:
    """Draw reliability and the out-of-sample total by candidate; dots mark the sample average."""
    axes = panels(2, ax)
    positive = [record[name] for record in records if record[name] > 0]
    for panel, column in zip(axes, ("reliability", "out_of_sample"), strict=True):
        for count in dict.fromkeys(record["samples"] for record in records):
            own = [record for record in records if record["samples"] == count]
            keys = name, column, f"{column}_low", f"{column}_high"
            size, middle, low, high = np.array([[record[key] for key in keys] for record in own]).T
            (line,) = panel.plot(size, middle, marker=".", label=f"{count} samples")
            panel.fill_between(size, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
            for level in middle[np.isnan(size)]:
                panel.axhline(level, color=line.get_color(), linestyle=":")
        if any(np.isnan(record[name]) for record in records):
            panel.plot([], [], ":", color="grey", label="sample average")
        if best is not None:
            panel.axvline(best, color="black", linestyle="--", linewidth=1, label="chosen")
        if positive and any(record[name] == 0 for record in records):
            panel.set_xscale(
                "symlog", linthresh=10 ** np.floor(np.log10(min(positive))), linscale=0.3
            )
            panel.set_xlim(left=0)
        elif positive:
            panel.set_xscale("log")
            narrow = max(positive) < 300 * min(positive)
            panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
        finish(panel, name, "reliability" if column == "reliability" else f"out-of-sample {goal}")
    return returned(axes)
