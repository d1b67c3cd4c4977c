"""The format of a tape's instructions.

An instruction is a row of integers that means ``target = operation(first, second, third)``. An
operation with fewer than three operands repeats them, so that all three can always be read.

The target and the operands are locations. A location ``r >= 0`` is row r of `Workspace.rows`, which
has a value for each disturbance point. A location ``~s < 0`` is entry s of `Workspace.scalars`.
"""

from __future__ import annotations

import ctypes
from itertools import pairwise

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler import operations as op

#: The columns of an instruction. For the operation `CALL`, `ADDRESS` is that of the callback. For
#: `LOOKUP`, it is the scalar at which the table starts.
OPERATION, TARGET, FIRST, SECOND, THIRD, OPERAND_COUNT, ADDRESS = range(7)
INSTRUCTION_LENGTH = ADDRESS + 1
#: The parts of a table, from its start. Its entries are in row order, and a vector is one column.
TABLE_ROWS, TABLE_COLUMNS, TABLE_ENTRIES = range(3)

#: The C type of a callback: ``double f(double, double, double)``.
CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double, ctypes.c_double)


def listing(
    scalar_code: Ints,
    segments: Ints,
    point_code: Ints,
    outcome_code: Ints,
    scalars: Floats,
    scalar_inputs: int,
) -> str:
    """Return a tape as text, with one instruction a line and a comment above each part.

    Scalar 3 is written ``s3``, row 3 is written ``r3``, and a constant is written as its value.
    """
    computed = set(scalar_code[:, TARGET])

    def name(location: int) -> str:
        if location >= 0:
            return f"r{location}"
        if ~location < scalar_inputs or location in computed:
            return f"s{~location}"
        return repr(float(scalars[~location]))

    parts = {}
    for chosen, (start, stop) in enumerate(pairwise(segments)):
        title = f"each choice of control {chosen - 1}" if chosen else "each state"
        parts[title] = scalar_code[start:stop]
    parts["each disturbance point"] = point_code
    parts["each pair of controls and disturbance point"] = outcome_code

    lines = []
    for title, code in parts.items():
        if len(code) > 0:
            lines.append(f"# for {title}")
        for line in code:
            operands = ", ".join(map(name, line[FIRST : FIRST + line[OPERAND_COUNT]]))
            lines.append(f"{name(line[TARGET])} = {op.NAMES[line[OPERATION]]}({operands})")
    return "\n".join(lines)
