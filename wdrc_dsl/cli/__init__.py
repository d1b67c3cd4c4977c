"""The ``wdrc`` command."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from wdrc_dsl.cli.commands import ERROR, INTERRUPTED, SUCCESS
from wdrc_dsl.cli.parser import build_parser
from wdrc_dsl.errors import WdrcError, WdrcWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 1 for an error, 3 without convergence."""
    options = build_parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("always", WdrcWarning)
        warnings.showwarning = _show_warning
        try:
            return options.command(options)
        except WdrcError as error:
            _say(f"error: {error}")
        except BrokenPipeError:
            return SUCCESS
        except OSError as error:
            _say(f"error: {error.filename}: {error.strerror}")
        except KeyboardInterrupt:
            _say("interrupted")
            return INTERRUPTED
    return ERROR


def _show_warning(message: Warning | str, *details: object, **more_details: object) -> None:
    """Print a warning without the file and line that Python would add."""
    _say(f"warning: {message}")


def _say(message: str) -> None:
    print(f"wdrc: {message}", file=sys.stderr)
