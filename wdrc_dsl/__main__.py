"""``python -m wdrc_dsl`` is the ``wdrc`` command."""

import sys

from wdrc_dsl.cli import main

if __name__ == "__main__":
    sys.exit(main())
