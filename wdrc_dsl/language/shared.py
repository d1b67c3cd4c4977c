"""Keep the cost of an expression at that of its distinct nodes.

Thirty steps of the map x -> r x (1 - x) make about 120 distinct nodes, since each step uses the
last one twice. Sympy walks them as a tree of a billion nodes: to find the symbols, to substitute,
to print and to pickle. It also walks by recursion, which fails at a depth of a few hundred.

So `compact` cuts such an expression into small pieces. Each piece is the body of a `Shared` node,
which sympy sees as an unknown function of the body's symbols. Code that needs the bodies takes them
from the inside out, each once, in the order of `Shared.pending`. An ordinary expression is left
as it is.

The methods whose names start with an underscore are mostly hooks that sympy calls.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import sympy
from sympy.concrete.expr_with_limits import ExprWithLimits
from sympy.core.function import Application
from sympy.core.operations import AssocOp

#: An expression is left whole if it is no deeper than this, and its tree is either small or has
#: at most so many nodes for each distinct one.
_DEEPEST_WHOLE, _SMALL_TREE, _MOST_REPETITION = 40, 2000, 8
#: In any other expression, an argument that is deeper or has a larger tree becomes a piece.
_DEEPEST_PIECE, _LARGEST_PIECE = 16, 100
#: A walk of a tree would overflow Python's stack beyond this depth, and crawl beyond this size.
_DEEPEST_TREE, _LARGEST_TREE = 200, 200_000

#: These have variables of their own, which must not be hidden from them.
_BINDERS = (ExprWithLimits, sympy.Derivative, sympy.Subs, sympy.Lambda)
_KEEPING_INTEGERS = (sympy.Add, sympy.Mul, sympy.Max, sympy.Min, sympy.Abs, sympy.Mod)
#: A list in a printed expression shows this many of its items.
_MOST_SHOWN = 3

_NODE_OF_BODY: WeakValueDictionary[sympy.Expr, Shared] = WeakValueDictionary()
_SERIAL_NUMBERS = itertools.count()


class Shared(sympy.Expr):
    """``Shared(body)`` has the value of `body`. Its `args` are only the body's symbols.

    `inner` lists the `Shared` nodes that the body holds directly. Equal bodies give the same node.
    """

    is_commutative = True
    is_extended_real = True
    is_number = False

    body: sympy.Expr
    inner: tuple[Shared, ...]
    _written_out: _Extent
    _serial_number: int
    _has_integer_values: bool

    def __new__(cls, body: sympy.Expr) -> sympy.Expr:
        if body.is_Atom or isinstance(body, Shared):
            return body
        self = _NODE_OF_BODY.get(body)
        if self is None:
            self = super().__new__(cls, *sorted(body.free_symbols, key=lambda symbol: symbol.name))
            self.body = body
            self.inner = tuple(part for part in _bottom_up([body]) if isinstance(part, Shared))
            self._written_out = _written_out(body)
            self._serial_number = next(_SERIAL_NUMBERS)
            self._has_integer_values = has_integer_values(body)
            _NODE_OF_BODY[body] = self
        return self

    def pending(self, done: Container[sympy.Basic] = ()) -> list[Shared]:
        """Return this node and those inside it that are not `done`, each after those it holds."""
        return _bottom_up([self], lambda node: [part for part in node.inner if part not in done])

    @property
    def can_be_written_out(self) -> bool:
        """Whether code that knows only trees, as Pyomo's does, can take the whole expression."""
        return self._written_out.depth <= _DEEPEST_TREE and self._written_out.size <= _LARGEST_TREE

    @property
    def func(self) -> Callable[..., sympy.Expr]:
        return self._with_arguments

    def _with_arguments(self, *arguments: sympy.Expr) -> sympy.Expr:
        """Return the expression with other values for its symbols, as sympy's substitutions ask."""
        if arguments == self.args:
            return self
        replacements = dict(zip(self.args, map(_piece, arguments), strict=True))
        for node in self.pending():
            replacements[node] = Shared(sympy.S(node.body.xreplace(replacements)))
        return replacements[self]

    def _hashable_content(self) -> tuple[int]:
        return (self._serial_number,)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # Pickle recurses. It meets the inner nodes first, from the inside out, and remembers them.
        return _unpickled, (self.pending()[:-1], self.body)

    def _eval_is_integer(self) -> bool | None:
        return True if self._has_integer_values else None

    def _eval_evalf(self, precision: int) -> sympy.Expr | None:
        if self.args:
            return None
        values: dict[sympy.Basic, sympy.Expr] = {}
        for node in self.pending():
            values[node] = node.body.xreplace(values).evalf()
        return values[self]

    def _sympystr(self, printer: Any) -> str:
        return f"(a long expression in {self._symbols_shown(printer, '...')})"

    def _latex(self, printer: Any) -> str:
        return r"\left[\cdots\right]\left(" + self._symbols_shown(printer, r"\ldots") + r"\right)"

    def _symbols_shown(self, printer: Any, dots: str) -> str:
        return abridged(self.args, printer, dots) or dots


class _Extent(NamedTuple):
    """The depth of an expression, and its number of nodes as a tree."""

    depth: int
    size: int


def compact(expression: sympy.Basic) -> sympy.Basic:
    """Return an equal expression that sympy can walk at about the cost of its distinct nodes."""
    if expression.is_Atom:
        return expression
    nodes = _bottom_up([expression])
    if not _needs_cutting(nodes):
        return expression
    # Nodes are known by identity, since comparing two expressions walks their trees.
    results: dict[int, tuple[sympy.Basic, _Extent]] = {}
    for node in nodes:
        parts = [results[id(argument)] for argument in _arguments(node)]
        result = _rebuilt(node, [part for part, _ in parts])
        extent = _extent([part_extent for _, part_extent in parts])
        is_large = extent.depth > _DEEPEST_PIECE or extent.size > _LARGEST_PIECE
        if is_large and node is not expression and isinstance(result, sympy.Expr):
            result, extent = Shared(result), _extent([])
        results[id(node)] = result, extent
    compacted, _ = results[id(expression)]
    return compacted


def distinct_parts(expressions: Iterable[sympy.Basic]) -> Iterator[sympy.Basic]:
    """Yield the nodes of some expressions once each, with those inside `Shared` nodes.

    A tuple of plain symbols, such as the operand of a dense product, counts as one node.
    """
    seen = set()
    stack = list(expressions)
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            if isinstance(node, Shared):
                stack.append(node.body)
            elif not (isinstance(node, sympy.Tuple) and all(a.is_Symbol for a in node.args)):
                stack.extend(node.args)


def has_integer_values(expression: sympy.Basic) -> bool:
    """Return whether an expression is built from integers in a way that plainly keeps them whole.

    Sympy's own test tries much harder, and takes seconds on a nested polynomial.
    """
    if expression.is_Atom or isinstance(expression, Shared):
        return bool(expression.is_integer)
    if isinstance(expression, sympy.floor | sympy.ceiling | sympy.sign):
        return True
    if isinstance(expression, sympy.Piecewise):
        return all(has_integer_values(branch) for branch, _ in expression.args)
    if expression.is_Pow:
        base, exponent = expression.args
        return bool(exponent.is_Integer and exponent > 0) and has_integer_values(base)
    return isinstance(expression, _KEEPING_INTEGERS) and all(
        map(has_integer_values, expression.args)
    )


def abridged(expressions: Sequence[sympy.Basic], printer: Any, dots: str) -> str:
    """Return the first few of some expressions as a sympy printer writes them, with commas."""
    shown = [printer._print(expression) for expression in expressions[:_MOST_SHOWN]]
    if len(expressions) > _MOST_SHOWN:
        shown.append(dots)
    return ", ".join(shown)


def _piece(expression: sympy.Expr) -> sympy.Expr:
    """Return an expression in a form that may be repeated many times at no cost."""
    return Shared(compact(sympy.S(expression)))


def _needs_cutting(nodes: Sequence[sympy.Basic]) -> bool:
    """Return whether the last of the nodes, which holds the others, is too deep or repetitive."""
    extents: dict[int, _Extent] = {}
    for node in nodes:
        extent = _extent([extents[id(argument)] for argument in _arguments(node)])
        is_repetitive = extent.size > max(_SMALL_TREE, _MOST_REPETITION * len(nodes))
        if is_repetitive or extent.depth > _DEEPEST_WHOLE:
            return True
        extents[id(node)] = extent
    return False


def _written_out(body: sympy.Expr) -> _Extent:
    """Return the extent that a body would have without any `Shared` node."""
    extents: dict[int, _Extent] = {}
    for node in _bottom_up([body]):
        if isinstance(node, Shared):
            extents[id(node)] = node._written_out
        else:
            extents[id(node)] = _extent([extents[id(argument)] for argument in _arguments(node)])
    return extents[id(body)]


def _extent(arguments: Sequence[_Extent]) -> _Extent:
    depth = max((argument.depth for argument in arguments), default=0)
    return _Extent(depth + 1, sum(argument.size for argument in arguments) + 1)


def _arguments(node: sympy.Basic) -> Sequence[sympy.Basic]:
    """Return the arguments of a node, or none if nothing inside it is to be cut."""
    if isinstance(node, (Shared, *_BINDERS)):
        return ()
    if isinstance(node, sympy.Tuple) and all(entry.is_Atom for entry in node.args):
        return ()
    return node.args


def _bottom_up(roots: Iterable[Any], children: Callable[[Any], Any] = _arguments) -> list[Any]:
    """Return the distinct nodes at and below the roots, each after its children."""
    ordered, seen = [], set()
    stack = [(root, False) for root in roots]
    while stack:
        node, is_complete = stack.pop()
        if is_complete:
            ordered.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((child, False) for child in children(node))
    return ordered


def _rebuilt(node: sympy.Basic, arguments: Sequence[sympy.Basic]) -> sympy.Basic:
    """Return the node with other arguments, and without simplifying it."""
    if all(new is old for new, old in zip(arguments, _arguments(node), strict=True)):
        return node
    if isinstance(node, AssocOp | sympy.Pow | Application | sympy.Rel):
        return node.func(*arguments, evaluate=False)
    return node.func(*arguments)


def _unpickled(inner: Sequence[Shared], body: sympy.Expr) -> sympy.Expr:
    return Shared(body)
