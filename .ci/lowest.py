"""Print pip constraints that pin every dependency to the lowest version in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

#: A requirement starts with its name, and its lower bound follows ">=".
_REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)[^;]*?>=\s*(?P<version>[\w.]+)")


def main() -> None:
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
    for requirement in tomllib.loads(text)["project"]["dependencies"]:
        match = _REQUIREMENT.match(requirement)
        if match is None:
            sys.exit(f"The dependency '{requirement}' has no lower bound. Give it one with >=.")
        print(f"{match['name']}=={match['version']}")


if __name__ == "__main__":
    main()
