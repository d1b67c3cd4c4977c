"""The calls from the search for the controls into the search for the recourse.

Both searches are the same kernels, each on a workspace of its own. So these units are declared
here, where the search can import them, and `recourse` defines them in terms of that search.
"""

from __future__ import annotations

from wdrc_dsl.routes.grid.native.kernels.jit import declared_unit
from wdrc_dsl.routes.grid.native.kernels.workspace import Workspace


@declared_unit
def recourse_losses(work: Workspace, start: int, stop: int) -> float:
    """Fill `loss` on a run of columns. Return the largest if one is infinite, and else zero."""
    raise NotImplementedError


@declared_unit
def recourse_margin(work: Workspace) -> float:
    """Return the margin at the worst listed disturbance, after the safest recourse."""
    raise NotImplementedError
