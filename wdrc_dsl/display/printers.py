"""Expressions and names in LaTeX and in plain text. Long ones are cut short."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from wdrc_dsl.language.dense import Dot
from wdrc_dsl.language.problem import Block

_MOST_NAMES = 4  # in a list of controls or disturbances
_MOST_TERMS = 10  # of a sum
_MOST_NODES = 150  # of an expression
_KEPT_WHEN_CUT = 3  # the first terms of a sum, when there are too many
_ESCAPES = {c: "\\" + c for c in "_%&#${} "} | {
    "\\": r"\backslash{}", "^": r"\hat{\ }", "~": r"{\sim}", "-": r"\text{-}", "\n": r"\ ",
}  # fmt: skip
#: A symbol's name, with the index that it may end in, as in ``A[0,1]``.
_INDEXED_NAME = re.compile(r"(.*)\[([\d,]+)\]", re.DOTALL)


class _Abridging:
    """A mixin that makes a sympy printer stop early in long sums and deep expressions."""

    dots: str
    _nodes_left = _MOST_NODES

    def doprint(self, expression: sympy.Basic) -> str:
        self._nodes_left = _MOST_NODES
        return self._print(expression)

    def _print(self, node: Any, **options: Any) -> str:
        self._nodes_left -= 1
        if self._nodes_left < 0 and getattr(node, "args", None):
            return self.dots
        if isinstance(node, Dot):
            terms = [a * b for a, b in node.pairs()[:2]]
            return f"({self._print(sympy.Add(*terms))} + {self.dots})"
        if isinstance(node, sympy.Add) and len(node.args) > _MOST_TERMS:
            return f"{self._print(sympy.Add(*node.args[:_KEPT_WHEN_CUT]))} + {self.dots}"
        if isinstance(node, sympy.Float):
            return self._number(f"{float(node):.4g}")
        return super()._print(node, **options)  # type: ignore[misc]

    def _as_ordered_terms(self, node: sympy.Add, order: Any = None) -> list[sympy.Expr]:
        """Return the terms of a sum, with those that are subtracted last."""
        return sorted(node.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())

    def _number(self, digits: str) -> str:
        return digits


class _TextPrinter(_Abridging, StrPrinter):
    dots = "..."


class _LatexPrinter(_Abridging, LatexPrinter):
    dots = r"\cdots"

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "") -> str:
        indexed = _INDEXED_NAME.fullmatch(symbol.name)
        if indexed is None:
            return typeset(symbol.name)
        name, index = indexed.groups()
        return f"{typeset(name)}_{{{index}}}"

    def _number(self, digits: str) -> str:
        """Return a number with its exponent, if any, as a power of ten."""
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", digits)


def as_text(expression: sympy.Basic) -> str:
    """Return an expression as plain text."""
    return _TextPrinter().doprint(expression)


def as_latex(expression: sympy.Basic) -> str:
    """Return an expression as LaTeX."""
    return _LatexPrinter({"mul_symbol": r"\,"}).doprint(expression)


def latex_names(blocks: Sequence[Block], suffix: str = "") -> str:
    """Return the first few names between commas, each with the suffix."""
    names = r",\,".join(typeset(block.name) + suffix for block in blocks[:_MOST_NAMES])
    if len(blocks) > _MOST_NAMES:
        names += r",\ldots"
    return names


def typeset(name: str) -> str:
    """Return a name as a Greek letter, an italic letter or an upright word."""
    if name in greek_letters_set:
        return f"\\{name} "
    if len(name) == 1 and name.isalpha():
        return name
    return r"\mathrm{" + "".join(_ESCAPES.get(character, character) for character in name) + "}"
