"""Recursive rules that run without Python's call stack, so that expressions may be of any depth.

A rule is a generator. Where a recursive function would call itself, it yields the argument, and is
sent the result:

    def depth(node):
        deepest = 0
        for operand in operands(node):
            deepest = max(deepest, (yield operand))
        return deepest + 1
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any, TypeVar

Key = TypeVar("Key")
Result = TypeVar("Result")


def recurse(
    rule: Callable[[Key], Generator[Key, Result, Result]], key: Key, known: dict[Key, Result]
) -> Result:
    """Return the rule's result for `key`. Each result is computed once, and kept in `known`."""
    if key in known:
        return known[key]
    stack = [(key, rule(key))]
    result: Any = None
    while stack:
        current, running = stack[-1]
        try:
            wanted = running.send(result)
        except StopIteration as finished:
            result = known[current] = finished.value
            stack.pop()
            continue
        result = known.get(wanted)
        if wanted not in known:
            stack.append((wanted, rule(wanted)))
    return result
