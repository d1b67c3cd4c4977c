"""Write a file whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from wdrc_dsl.errors import DataError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place if the block succeeds."""
    target = path.resolve()  # If the path is a link, the file that it points to is replaced.
    scratch = target.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        if target.exists() and not target.is_file():
            raise DataError(f"cannot write '{path}': it exists and is not a regular file.")
        scratch.touch()
        yield scratch
        # The data must be on the disk before the old file goes, in case the power fails.
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise DataError(f"cannot write '{path}': {error.strerror or error}.") from error
    finally:
        if scratch.exists():
            scratch.unlink()
