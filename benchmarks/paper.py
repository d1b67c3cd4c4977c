"""Redo the paper's experiments: ``python benchmarks/paper.py [--datasets N] [--output FOLDER]``."""

import argparse
import time
import warnings
from pathlib import Path

import cases
import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import wdrc_dsl as wd

DT, SETTLED = 0.1, 0.01


def save(axes: np.ndarray, path: Path) -> None:
    np.ravel(axes)[0].figure.savefig(path, dpi=90)


def investment(datasets: int, folder: Path) -> None:
    """Reliability and out-of-sample reward by radius and N, against the sample average."""
    result = wd.study(
        cases.investment(),
        scipy.stats.norm(1.08, 0.1),
        at={"x": 1},
        sizes=[10, 20, 50, 100],
        candidates=[0.005, 0.01, 0.02, 0.05, 0.1],
        datasets=datasets,
        grid={"x": 71},
        jobs=-1,
    )
    print(result, end="\n\n")
    save(result.plot(), folder / "investment_radius.png")

    table = result.to_frame()
    plain, robust = table[table["radius"].isna()], table.dropna(subset="radius")
    best = robust.loc[robust.groupby("samples")["out_of_sample"].idxmax()]
    _, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    for rows, label in (plain, "sample average"), (best, "robust, at the best radius"):
        margin = rows["out_of_sample_high"] - rows["out_of_sample"]
        ax.errorbar(
            rows["samples"], rows["out_of_sample"], margin, marker="o", capsize=3, label=label
        )
    ax.set(xlabel="samples", ylabel="out-of-sample reward")
    ax.legend()
    save(ax, folder / "investment_samples.png")
    for row, baseline in zip(best.itertuples(), plain["out_of_sample"], strict=True):
        print(
            f"N = {row.samples}: radius {row.radius} gains {row.out_of_sample / baseline - 1:.2%}"
        )


def frequency(folder: Path) -> None:
    """Box plots and settling times of LQG and the robust policy, under the robust adversary."""
    grid = cases.example("power_grid")
    model, start = grid["model"], grid["start"]
    robust = model.solve()
    policies = {
        "LQG": model.with_ambiguity(wd.Empirical(grid["injections"])).solve(),
        "robust": robust,
    }
    # The samples are centred and the loop is linear, so one sample at zero gives the mean path.
    mean = model.with_ambiguity(wd.WassersteinPenalty(np.zeros((1, 10)), penalty=1.7, p=2)).solve()
    _, axes = plt.subplots(1, 2, figsize=(8.4, 3.4), sharey=True, layout="constrained")
    for (name, policy), ax in zip(policies.items(), axes, strict=True):
        speeds = policy.simulate(start, steps=1500, noise=mean)["speed"][0]
        times = [DT * (np.flatnonzero(abs(speed) >= SETTLED)[-1] + 1) for speed in speeds.T]
        print(f"{name}: settling times {np.round(times, 1)}, mean {np.mean(times):.1f} s")
        paths = policy.simulate(start, steps=400, paths=200, noise=robust, seed=0)
        steps = np.arange(0, 401, 10)
        ax.boxplot(
            paths["speed"][:, steps, 9],
            positions=DT * steps,
            widths=0.6,
            sym="+",
            manage_ticks=False,
        )
        ax.set(title=name, xlabel="time (s)")
    axes[0].set_ylabel("speed of generator 10")
    save(axes, folder / "grid_frequency.png")


def penalties(datasets: int, folder: Path) -> None:
    """Reliability of the power grid's value, by penalty and N."""
    grid = cases.example("power_grid")
    result = wd.study(
        grid["model"],
        scipy.stats.norm(0, 1),
        at=grid["start"],
        sizes=[10, 20, 50],
        candidates=[1.7, 3, 6, 12, 50],
        datasets=datasets,
        jobs=-1,
    )
    print(f"\n{result}")
    save(result.plot(), folder / "grid_penalty.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument(
        "--output", type=Path, default=Path(__file__).parent.parent / "docs/figures"
    )
    options, began = parser.parse_args(), time.perf_counter()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", wd.WdrcWarning)  # each table lists its own
    investment(options.datasets, options.output)
    frequency(options.output)
    penalties(options.datasets, options.output)
    print(f"\nFigures are in {options.output}. That took {time.perf_counter() - began:.0f} s.")
