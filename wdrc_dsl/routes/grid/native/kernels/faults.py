"""Note a fault in the model, such as a NaN. The sweep ends after the current state."""

from __future__ import annotations

from wdrc_dsl.routes.grid.native.kernels.jit import kernel
from wdrc_dsl.routes.grid.native.kernels.workspace import NO_FAULT, Workspace


@kernel
def note_fault(work: Workspace, kind: int, index: int, column: int) -> None:
    """Keep the first fault, with the controls and the disturbance point that caused it."""
    fault = work.fault
    if fault.kind == NO_FAULT:
        fault.kind, fault.index = kind, index
        for j in range(len(fault.controls)):
            fault.controls[j] = work.scalars[work.tape.first_control + j]
        for j in range(len(fault.disturbance)):
            fault.disturbance[j] = work.rows[j, column]
