"""A model as its optimisation problem, in LaTeX and in plain text. Long parts are cut short."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from wdrc_dsl.language.dense import Dot
from wdrc_dsl.language.problem import Block, Problem, Variable
from wdrc_dsl.tables import cell

_MOST_LINES = 6  # of dynamics, and of parameters
_MOST_LIMITS = 12  # lines of bounds, supports and constraints together
_MOST_NAMES = 4  # in a list of controls or disturbances
_MOST_TERMS = 8  # of a sum
_MOST_NODES = 150  # of an expression
_KEPT_WHEN_CUT = 3  # the first rules of the dynamics, or terms of a sum, when there are too many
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
            return _typeset(symbol.name)
        name, index = indexed.groups()
        return f"{_typeset(name)}_{{{index}}}"

    def _number(self, digits: str) -> str:
        """Return a number with its exponent, if any, as a power of ten."""
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", digits)


@dataclass(frozen=True)
class _Notation:
    """How LaTeX or plain text writes the parts that the two have in common."""

    show: Callable[[sympy.Basic], str]
    name: Callable[[str], str]
    rule: str  # a template with the fields `state` and `rule`
    at_most: str
    integer: str
    more_lines: str


def to_latex(problem: Problem) -> str:
    """Return the problem as an ``aligned`` environment."""
    show = _LatexPrinter({"mul_symbol": r"\,"}).doprint
    notation = _Notation(
        show=show,
        name=_typeset,
        rule="{state}^{{+}} = {rule}",
        at_most=r"\le",
        integer=r" \text{ (integer)}",
        more_lines=r"\vdots",
    )
    lines = _dynamics_lines(problem, notation)
    for chain in problem.chains:
        count = len(chain.values)
        lines.append(rf"{_typeset(chain.name)} \text{{ follows a Markov chain on {count} values}}")
    lines += _limit_lines(problem, notation)
    if problem.ambiguity is not None:
        condition = problem.ambiguity._latex.format(
            nominal=rf"\hat\mu_{{{len(problem.noise.rows)}}}",
            p=f"{problem.noise.p:g}",
            size=show(sympy.S(problem.ambiguity._size())),
        )
        lines.append(rf"{_latex_names(problem.disturbances)} \sim \mu, \quad {condition}")
    scalars = [parameter for parameter in problem.parameters if not parameter.shape]
    if scalars:
        settings = [
            f"{_typeset(scalar.name)} = {show(sympy.Float(scalar.value.item()))}"
            for scalar in scalars[:_MOST_LINES]
        ]
        lines.append(r", \quad ".join(settings))
    rows = [f"& {line}" for line in lines]
    if rows:
        rows[0] = r"\text{s.t.} \quad " + rows[0]
    total = _latex_total(problem, show)
    objective = rf"{_latex_players(problem)} \quad & \mathbb{{E}} \left[ {total} \right]"
    return "\\begin{aligned}\n" + " \\\\\n".join([objective, *rows]) + "\n\\end{aligned}"


def to_text(problem: Problem) -> str:
    """Return the problem for a terminal."""
    show = _TextPrinter().doprint
    notation = _Notation(
        show=show,
        name=str,
        rule="next {state} = {rule}",
        at_most="<=",
        integer=" (integer)",
        more_lines="...",
    )
    horizon = "infinite horizon" if problem.horizon is None else f"horizon {problem.horizon}"
    sense = "minimize" if problem.sign > 0 else "maximize"
    lines = [
        f"Model '{problem.name}': {horizon}, discount {problem.discount:g}",
        f"{sense} {show(problem.stage_term)}",
    ]
    if problem.terminal != 0:
        lines.append(f"terminal {show(problem.terminal)}")
    lines += _dynamics_lines(problem, notation)
    for chain in problem.chains:
        lines.append(f"{chain.name} follows a Markov chain on {cell(chain.values)}")
    lines += _limit_lines(problem, notation)
    if problem.ambiguity is not None:
        names = ", ".join(disturbance.name for disturbance in problem.disturbances)
        lines.append(f"{names} ~ {problem.resolved_ambiguity}")
    for parameter in problem.parameters[:_MOST_LINES]:
        lines.append(f"{parameter.name} = {cell(parameter.value)}")
    return "\n  ".join(lines)


def _latex_players(problem: Problem) -> str:
    """Return the controller's min or max, followed by the adversary's."""
    if problem.sign > 0:
        controller, adversary = r"\min", r"\max"
    else:
        controller, adversary = r"\max", r"\min"
    players = ""
    if problem.u:
        players += rf"{controller}_{{{_latex_names(problem.controls)}}} "
    if problem.w:
        players += rf"\; {adversary}_{{\mu}}"
    return players


def _latex_total(problem: Problem, show: Callable[[sympy.Basic], str]) -> str:
    """Return the discounted sum of the stage terms, with the terminal term."""
    total = show(problem.stage_term)
    if problem.horizon != 1:
        if problem.stage_term.is_Add or problem.stage_term.is_Mul:
            total = rf"\left({total}\right)"
        last = r"\infty" if problem.horizon is None else problem.horizon - 1
        total = rf"\sum_{{t=0}}^{{{last}}} {_latex_discount(problem, 't')} {total}"
    if problem.terminal != 0:
        terminal = rf"\left.\left({show(problem.terminal)}\right)\right|_{{t={problem.horizon}}}"
        total += f" + {_latex_discount(problem, problem.horizon)} {terminal}"
    return total


def _latex_discount(problem: Problem, exponent: object) -> str:
    if problem.discount == 1:
        return ""
    return rf"{problem.discount:g}^{{{exponent}}} \,"


def _latex_names(blocks: Sequence[Block]) -> str:
    names = r",\,".join(_typeset(block.name) for block in blocks[:_MOST_NAMES])
    if len(blocks) > _MOST_NAMES:
        names += r",\ldots"
    return names


def _typeset(name: str) -> str:
    """Return a name as a Greek letter, an italic letter or an upright word."""
    if name in greek_letters_set:
        return f"\\{name} "
    if len(name) == 1 and name.isalpha():
        return name
    return r"\mathrm{" + "".join(_ESCAPES.get(character, character) for character in name) + "}"


def _dynamics_lines(problem: Problem, notation: _Notation) -> list[str]:
    """Return a line for each state's rule, or for the first few if there are many."""
    rules = list(zip(problem.x, problem.dynamics, strict=True))
    too_many = len(rules) > _MOST_LINES
    if too_many:
        rules = rules[:_KEPT_WHEN_CUT]
    lines = [
        notation.rule.format(state=notation.show(state), rule=notation.show(rule))
        for state, rule in rules
    ]
    if too_many:
        lines.append(notation.more_lines)
    return lines


def _limit_lines(problem: Problem, notation: _Notation) -> list[str]:
    """Return the bounds, the supports and the constraints, cut short if there are many."""
    lines: list[str] = []
    for variable in problem.controls + problem.disturbances:
        lines.extend(_range_lines(variable, notation))
    for constraint in problem.constraints[: _MOST_LIMITS + 1]:
        lines.append(notation.show(constraint.source))
    if len(lines) > _MOST_LIMITS:
        return [*lines[:_MOST_LIMITS], notation.more_lines]
    return lines


def _range_lines(variable: Variable, notation: _Notation) -> Iterator[str]:
    """Yield the range of each entry, or one line for the variable if all have the same range."""
    if len(set(variable.lower)) == 1 and len(set(variable.upper)) == 1:
        entries = [(notation.name(variable.name), variable.lower[0], variable.upper[0])]
    else:
        labels = map(notation.show, variable.symbols)
        entries = list(zip(labels, variable.lower, variable.upper, strict=True))
    for label, low, high in entries:
        if low.is_infinite and high.is_infinite and not variable.integer:
            continue
        line = label
        if not low.is_infinite:
            line = f"{notation.show(low)} {notation.at_most} {line}"
        if not high.is_infinite:
            line = f"{line} {notation.at_most} {notation.show(high)}"
        if variable.integer:
            line += notation.integer
        yield line
