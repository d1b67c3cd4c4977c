"""A model as its optimisation problem, in LaTeX and in plain text. Long parts are cut short."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from wdrc_dsl.language.dense import Dot
from wdrc_dsl.language.problem import Problem, Variable
from wdrc_dsl.tables import cell

_MOST_LINES = 6  # of each kind
_MOST_TERMS = 8
_MOST_NODES = 150
_ESCAPES = {c: "\\" + c for c in "_%&#${} "} | {
    "\\": r"\backslash{}", "^": r"\hat{\ }", "~": r"{\sim}", "-": r"\text{-}", "\n": r"\ ",
}  # fmt: skip


class _Abridging:
    """Makes a sympy printer stop early in long sums and deep expressions."""

    dots: str
    _left = _MOST_NODES

    def doprint(self, expression: sympy.Basic) -> str:
        self._left = _MOST_NODES
        return self._print(expression)

    def _print(self, e: Any, **options: Any) -> str:
        self._left -= 1
        if self._left < 0 and getattr(e, "args", None):
            return self.dots
        if isinstance(e, Dot):
            terms = [a * b for a, b in e.pairs()[:2]]
            return f"({self._print(sympy.Add(*terms))} + {self.dots})"
        if isinstance(e, sympy.Add) and len(e.args) > _MOST_TERMS:
            return f"{self._print(sympy.Add(*e.args[:3]))} + {self.dots}"
        if isinstance(e, sympy.Float):
            return self._number(f"{float(e):.4g}")
        return super()._print(e, **options)  # type: ignore[misc]

    def _as_ordered_terms(self, e: sympy.Add, order: Any = None) -> list[sympy.Expr]:
        return sorted(e.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())

    def _number(self, digits: str) -> str:
        return digits


class _Text(_Abridging, StrPrinter):
    dots = "..."


class _Latex(_Abridging, LatexPrinter):
    dots = r"\cdots"

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "") -> str:
        name, index = re.fullmatch(r"(.*?)(?:\[([\d,]+)\])?", symbol.name, re.S).groups()  # type: ignore[union-attr]
        return _typeset(name) + (f"_{{{index}}}" if index else "")

    def _number(self, digits: str) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", digits)


def to_latex(problem: Problem) -> str:
    """Return the problem as an ``aligned`` environment."""
    show, noise = _Latex({"mul_symbol": r"\,"}).doprint, problem.noise
    outer, inner = (r"\min", r"\max")[:: problem.sign]
    names = [
        r",\,".join(_typeset(b.name) for b in bs[:4]) + r",\ldots" * (len(bs) > 4)
        for bs in (problem.controls, problem.disturbances)
    ]
    total = show(problem.stage_term)
    bare = problem.horizon == 1 or not (problem.stage_term.is_Add or problem.stage_term.is_Mul)
    total = total if bare else rf"\left({total}\right)"
    weight = "" if problem.discount == 1 else rf"{problem.discount:g}^{{%s}} \,"
    if problem.horizon != 1:
        last = r"\infty" if problem.horizon is None else problem.horizon - 1
        total = rf"\sum_{{t=0}}^{{{last}}} {weight and weight % 't'} {total}"
    if problem.terminal != 0:
        ending = rf"\left.\left({show(problem.terminal)}\right)\right|_{{t={problem.horizon}}}"
        total += rf" + {weight and weight % problem.horizon} {ending}"
    head = rf"{outer}_{{{names[0]}}} " * bool(problem.u) + rf"\; {inner}_{{\mu}}" * bool(problem.w)
    lines = [f"{show(x)}^{{+}} = {show(f)}" for x, f in _few(problem.x, problem.dynamics)]
    lines += [r"\vdots"] * (len(problem.x) > _MOST_LINES)
    lines += [
        rf"{_typeset(c.name)} \text{{ follows a Markov chain on {len(c.values)} values}}"
        for c in problem.chains
    ]
    lines += _limits(problem, show, r"\le", r" \text{ (integer)}", r"\vdots", _typeset)
    if problem.ambiguity is not None:
        size = show(sympy.S(problem.ambiguity._size()))
        nominal = rf"\hat\mu_{{{len(noise.rows)}}}"
        law = problem.ambiguity._latex.format(nominal=nominal, p=f"{noise.p:g}", size=size)
        lines.append(rf"{names[1]} \sim \mu, \quad {law}")
    if scalars := [p for p in problem.parameters if not p.shape][:_MOST_LINES]:
        pairs = (f"{_typeset(p.name)} = {show(sympy.Float(p.value.item()))}" for p in scalars)
        lines.append(r", \quad ".join(pairs))
    rows = [rf"{head} \quad & \mathbb{{E}} \left[ {total} \right]"]
    rows += [r"\text{s.t.} \quad " * (i == 0) + f"& {line}" for i, line in enumerate(lines)]
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def to_text(problem: Problem) -> str:
    """Return the problem for a terminal."""
    show = _Text().doprint
    lines = [f"{'minimize' if problem.sign > 0 else 'maximize'} {show(problem.stage_term)}"]
    lines += [f"terminal {show(problem.terminal)}"] * (problem.terminal != 0)
    lines += [f"next {x} = {show(rule)}" for x, rule in _few(problem.x, problem.dynamics)]
    lines += ["..."] * (len(problem.x) > _MOST_LINES)
    lines += [f"{c.name} follows a Markov chain on {cell(c.values)}" for c in problem.chains]
    lines += _limits(problem, show, "<=", " (integer)", "...", str)
    if problem.ambiguity is not None:
        names = ", ".join(d.name for d in problem.disturbances)
        lines.append(f"{names} ~ {problem.resolved_ambiguity}")
    lines += [f"{p.name} = {cell(p.value)}" for p in problem.parameters[:_MOST_LINES]]
    horizon = "infinite horizon" if problem.horizon is None else f"horizon {problem.horizon}"
    return "\n  ".join(
        [f"Model '{problem.name}': {horizon}, discount {problem.discount:g}", *lines]
    )


def _typeset(name: str) -> str:
    if name in greek_letters_set:
        return f"\\{name} "
    if len(name) == 1 and name.isalpha():
        return name
    return r"\mathrm{" + "".join(_ESCAPES.get(character, character) for character in name) + "}"


def _few(first: Sequence[Any], second: Sequence[Any]) -> list[tuple[Any, Any]]:
    return list(zip(first, second, strict=True))[: _MOST_LINES if len(first) <= _MOST_LINES else 3]


def _limits(
    problem: Problem,
    show: Callable[[Any], str],
    below: str,
    integer: str,
    dots: str,
    name: Callable[[str], str],
) -> list[str]:
    def ranges(variable: Variable) -> Iterator[str]:
        entries = list(
            zip(map(show, variable.symbols), variable.lower, variable.upper, strict=True)
        )
        if len(set(variable.lower)) == len(set(variable.upper)) == 1:
            entries = [(name(variable.name), *entries[0][1:])]
        for label, low, high in entries:
            parts = (
                [show(low)] * (not low.is_infinite)
                + [label]
                + [show(high)] * (not high.is_infinite)
            )
            if parts[1:] or variable.integer:
                yield f" {below} ".join(parts) + integer * variable.integer

    lines = [
        line for variable in problem.controls + problem.disturbances for line in ranges(variable)
    ]
    lines += [show(constraint.source) for constraint in problem.constraints[: 2 * _MOST_LINES + 1]]
    return lines[: 2 * _MOST_LINES] + [dots] * (len(lines) > 2 * _MOST_LINES)
