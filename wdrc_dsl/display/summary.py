"""A few rows that give an impression of an answer."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats, largest, product
from wdrc_dsl.language.problem import by_name, integer_mask
from wdrc_dsl.routes.answer import Answer
from wdrc_dsl.routes.grid.answer import GridAnswer
from wdrc_dsl.tables import Row


def view_box(answer: Answer) -> Floats:
    """Return a finite box to show: where the answer holds, else the domain, else (-1, 1)."""
    box = np.where(np.isfinite(answer.box), answer.box, answer.problem.domain)
    low = np.where(np.isfinite(box[0]), box[0], np.minimum(-1, box[1] - 2))
    return np.array([low, np.where(np.isfinite(box[1]), box[1], np.maximum(1, low + 2))])


def view_axes(answer: Answer, count: int = 41) -> list[Floats]:
    """Return the nodes of each coordinate: the grid's, or `count` across the box to show."""
    if isinstance(answer, GridAnswer):
        axes = list(answer.grid.mesh.axes)
    else:
        axes = [np.linspace(low, high, count) for low, high in view_box(answer).T]
    return axes + [chain.values for chain in answer.problem.chains]


def table_points(answer: Answer) -> Floats:
    """Return the states of a full table: all nodes, or beyond two closed-form states a diagonal."""
    whole = isinstance(answer, GridAnswer) or len(answer.problem.x) <= 2
    return product(view_axes(answer)) if whole else sample_points(answer, 41)


def sample_points(answer: Answer, count: int = 5) -> Floats:
    """Return up to `count` nodes along the diagonal of the domain."""
    axes, shares = view_axes(answer), np.linspace(0, 1, count)
    columns = [nodes[np.rint(shares * (len(nodes) - 1)).astype(int)] for nodes in axes]
    rows = dict.fromkeys(zip(*columns, strict=True)) or [()]
    return np.array(list(rows), dtype=float)


def middle(answer: Answer) -> Floats:
    """Return the state in the middle of the domain, with each Markov state at its first value."""
    centre = view_box(answer).mean(axis=0)
    centre = np.where(integer_mask(answer.problem.states), np.floor(centre), centre)
    return np.array([*centre, *(chain.values[0] for chain in answer.problem.chains)])


def policy_table(answer: Answer, stage: int, points: Floats | None = None) -> tuple[Row, list[Row]]:
    """Return the header and rows of states, values and controls."""
    problem = answer.problem
    points = sample_points(answer) if points is None else points
    columns = [*by_name(problem.states + problem.chains, points).items()]
    worth = answer.values(points, stage)
    columns.append(("value", np.where(abs(worth) < 1e-15 * largest(worth), 0.0, worth)))
    if stage != answer.stage_count:
        columns += by_name(problem.controls, answer.controls(points, stage)).items()
    names, values = zip(*columns, strict=True)
    return names, list(zip(*values, strict=True))
