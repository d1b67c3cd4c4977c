"""Run independent tasks on whichever back end of joblib the user has chosen."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from wdrc_dsl.errors import ModelError

T = TypeVar("T")

#: A back end that cannot report single results gets this many tasks a worker at a time. Fewer would
#: leave workers idle at the end of each batch, and more would stall the progress bar.
_BATCH_PER_WORKER = 8


def run_tasks(tasks: Sequence[Callable[[], T]], jobs: int | None) -> Iterator[T]:
    """Yield the result of each task, in order and as early as the back end allows."""
    if jobs is not None and (not isinstance(jobs, numbers.Real) or jobs == 0):
        raise ModelError(f"jobs must be a number of workers, or -1 for all cores, not {jobs!r}.")
    # Threads share the warning filters. Two that silence a library at the same time can leave all
    # warnings silenced, so the filters are restored once the threads are done.
    with warnings.catch_warnings():
        yield from _results(tasks, jobs)


def _results(tasks: Sequence[Callable[[], T]], jobs: int | None) -> Iterator[T]:
    import joblib

    backend, _ = joblib.parallel.get_active_backend()
    if backend.supports_return_generator:
        calls = [joblib.delayed(task)() for task in tasks]
        yield from joblib.Parallel(jobs, return_as="generator")(calls)
        return
    # The multiprocessing back end returns whole lists. It also uses plain pickle, which cannot
    # send a metric written as a lambda, so the tasks are wrapped for cloudpickle.
    calls = [joblib.delayed(joblib.wrap_non_picklable_objects(task))() for task in tasks]
    with joblib.Parallel(jobs) as parallel:
        batch = _BATCH_PER_WORKER * joblib.effective_n_jobs(jobs)
        for start in range(0, len(calls), batch):
            yield from parallel(calls[start : start + batch])
