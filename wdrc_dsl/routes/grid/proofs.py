"""Warn of a worst case that a cone program fails to prove after the solve has ended."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from wdrc_dsl.errors import warn
from wdrc_dsl.routes.stage.program import StageProgram


@contextmanager
def warning_of_failed_proofs(program: StageProgram) -> Iterator[None]:
    """Warn if a query leaves a larger gap in a proof than any that was reported before."""
    before = _shortfall(program)
    yield
    if _shortfall(program) > before:
        worst = max(program.by_set, key=lambda own: own.inner.shortfall)
        warn(
            "The worst case at a state that was asked for may be too mild, since "
            f"{worst.inner.verdict.obstacle}. To test it, give the disturbance's points as arrays "
            "in the grid."
        )


def _shortfall(program: StageProgram) -> float:
    return max(own.inner.shortfall for own in program.by_set)
