"""Look in on a long search, to hear Ctrl-C and to refuse an enumeration that would not end.

Python handles a signal only while it runs Python code, so the kernels call back every few
milliseconds. The number of integer choices at a state is estimated from random paths through their
nested intervals: the product of the intervals' lengths along a path has that number as its mean
(Knuth, "Estimating the efficiency of backtrack programs", 1975).
"""

from __future__ import annotations

import ctypes
import math
import statistics
from collections.abc import Iterator

import numpy as np

from wdrc_dsl.errors import SolveError
from wdrc_dsl.memory import short_count
from wdrc_dsl.routes.grid.native.kernels.interpreter import run_scalars
from wdrc_dsl.routes.grid.native.kernels.workspace import Workspace
from wdrc_dsl.routes.stage.program import StageProgram

_OPERATIONS_BETWEEN_CALLS = 2**23  # This is about ten milliseconds of arithmetic.
_OVERHEAD = 20  # The operations that an evaluation needs for each point, besides its tape.
_MOST_EVALUATIONS = 2e8  # The search of one state may need no more than this.
_PATHS = 15  # The estimate is the median of so many paths, which a rare large one cannot sway.
_GO_ON, _STOP = 0.0, 1.0


class Watcher:
    """The callback of one thread. It stops the kernels once `errors` is not empty."""

    def __init__(self, program: StageProgram, errors: list[BaseException]) -> None:
        self._watched: list[Workspace] = []
        # A signal's exception is raised on entry to Python code. In a function that would be
        # before any `try`, and ctypes would discard it. A generator resumes inside its `try`.
        answers = _answers(program, self._watched, errors)
        next(answers)
        self._callback = ctypes.CFUNCTYPE(ctypes.c_double)(answers.__next__)
        self._address = ctypes.c_void_p.from_buffer(self._callback).value or 0

    def watch(self, work: Workspace) -> None:
        """Have the kernels call back while they work on this workspace."""
        self._watched[:] = [work]
        each_point = work.tape.row_count + len(work.axes.corners) + _OVERHEAD
        operations = len(work.tape.scalar_code) + work.candidates.total * each_point
        work.watch.callback = self._address
        work.watch.period = 1 + _OPERATIONS_BETWEEN_CALLS // operations


def _answers(
    program: StageProgram, watched: list[Workspace], errors: list[BaseException]
) -> Iterator[float]:
    """Yield the callback's answers. The choices are counted ever more rarely."""
    calls = 0
    while True:
        try:
            while True:
                yield _STOP if errors else _GO_ON
                calls += 1
                if calls.bit_count() == 1:
                    _require_few_choices(program, watched[0])
        except GeneratorExit:
            return
        except BaseException as error:
            errors.append(error)
            calls = 0


def _require_few_choices(program: StageProgram, work: Workspace) -> None:
    """Raise an error if the current state has too many integer choices to enumerate."""
    integers = work.scan.integer_controls
    if integers == 0:
        return
    generator = np.random.default_rng(0)
    choices = statistics.median(_path_product(work, generator) for _ in range(_PATHS))
    scanned = math.prod(len(shares) for shares in program.scans)
    if choices * scanned <= _MOST_EVALUATIONS:
        return
    problem = program.problem
    names = ", ".join(f"'{control.name}'" for control in problem.controls if control.integer)
    count = f"about {short_count(choices)} values of {names} at a state"
    if scanned > 1:
        count += f", each with {short_count(scanned)} values of the other controls"
    advice = "Narrow the bounds, count in larger units, or drop integer=True and round the result."
    if problem.noise.nominal or problem.noise.transports:
        advice += " If the model is linear, backend='pyomo' needs no enumeration."
    raise SolveError(f"the problem is too large: the search would try {count}. {advice}")


def _path_product(work: Workspace, generator: np.random.Generator) -> float:
    """Return the product of the lengths of the integer intervals along one random path."""
    tape, scalars, product = work.tape, work.scalars.copy(), 1.0
    with np.errstate(all="ignore"):
        for level in range(work.scan.integer_controls):
            low = np.ceil(scalars[tape.lower_bound[level]])
            length = np.floor(scalars[tape.upper_bound[level]]) - low + 1
            if scalars[tape.violation[level]] > 0 or not 0 < length < np.inf:
                break
            product *= length
            scalars[tape.first_control + level] = low + np.floor(generator.random() * length)
            start, stop = tape.segments[level + 1 : level + 3]
            run_scalars(tape.scalar_code, start, stop, scalars)
    return product
