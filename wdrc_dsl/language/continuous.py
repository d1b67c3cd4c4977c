"""Turn dynamics in continuous time into next states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
import sympy

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.declaration import scalar, spread
from wdrc_dsl.language.dense import Dot, Exponential
from wdrc_dsl.language.symbols import is_parameter
from wdrc_dsl.language.vector import Vector, entries

_Linear = tuple[dict[sympy.Symbol, sympy.Expr], sympy.Expr]


def discretize(rates: Mapping[Any, Any], dt: Any) -> dict[Any, Any]:
    """Return the next states for `Model.dynamics`, given the states' time derivatives.

    All other symbols are held over the step. Rates that are linear in the states are integrated
    exactly (zero-order hold). Any others take one classical Runge-Kutta step, an approximation
    whose error falls as ``dt**5``.

    Parameters
    ----------
    rates : dict
        ``{state: derivative}``, for scalar or vector states.
    dt : float or parameter
        The length of a stage.
    """
    step = scalar(dt)
    if not _fixed(step) or (step.is_number and not (step.is_positive and step.is_finite)):
        raise ModelError(f"dt must be a positive number or a parameter, not {dt!r}.")
    if not (isinstance(rates, Mapping) and rates):
        raise ModelError("discretize takes a dict, such as {x: -x + u}.")
    keys = [entries(key) for key in rates]
    states: list[Any] = [state for key in keys for state in key.flat]
    if not all(state.is_Symbol for state in states) or len(set(states)) < len(states):
        raise ModelError(f"the keys of discretize must be distinct states, not {list(rates)}.")
    slopes = [s for key, r in zip(keys, rates.values(), strict=True) for s in spread(r, key.size)]
    following = _hold(states, slopes, step) or _runge_kutta(states, slopes, step)
    result = dict(zip(states, following, strict=True))
    return {
        key: Vector(np.array([result[s] for s in own])) if own.ndim else result[own.item()]
        for key, own in zip(rates, keys, strict=True)
    }


def _fixed(expression: sympy.Expr) -> bool:
    return all(map(is_parameter, expression.free_symbols))


def _hold(states: list[Any], slopes: list[Any], step: sympy.Expr) -> list[sympy.Expr] | None:
    """Return the exact step of ``x' = A x + b``, from the exponential of [[A, I], [0, 0]]."""
    parts = [part for slope in slopes if (part := _split(slope, frozenset(states))) is not None]
    if len(parts) < len(states):
        return None
    size = len(states)
    block = np.full((2 * size, 2 * size), sympy.S.Zero, dtype=object)
    for row, (coefficients, _) in enumerate(parts):
        block[row, :size] = [step * coefficients.get(state, 0) for state in states]
        block[row, size + row] = step
    if all(entry.is_number for entry in block.flat):
        flow = scipy.linalg.expm(block.astype(float))[:size]
    else:
        whole = sympy.Tuple(*block.flat)
        places = np.arange(2 * size * size).reshape(size, -1)
        flow = np.frompyfunc(lambda place: Exponential(whole, int(place)), 1, 1)(places)
    return list(flow @ Vector(np.array([*states, *(rest for _, rest in parts)])))


def _split(e: sympy.Expr, states: frozenset[sympy.Symbol]) -> _Linear | None:
    """Return the states' coefficients and the rest, if the coefficients are fixed."""
    if e.free_symbols.isdisjoint(states):
        return {}, e
    if e in states:
        return {e: sympy.S.One}, sympy.S.Zero
    if e.is_Mul:
        factor, inner = e.as_independent(*states, as_Add=False)
        part = None if inner.is_Mul or not _fixed(factor) else _split(inner, states)
        return part and ({s: factor * c for s, c in part[0].items()}, factor * part[1])
    if not (e.is_Add or isinstance(e, Dot)):
        return None
    coefficients: dict[sympy.Symbol, sympy.Expr] = {}
    rest = []
    for term in e.args if e.is_Add else [a * b for a, b in e.pairs()]:
        if (part := _split(term, states)) is None:
            return None
        rest.append(part[1])
        for state, coefficient in part[0].items():
            coefficients[state] = coefficients.get(state, 0) + coefficient
    return coefficients, sympy.Add(*rest)


def _runge_kutta(states: list[Any], slopes: list[Any], step: sympy.Expr) -> list[sympy.Expr]:
    stages = [slopes]
    for share in (step / 2, step / 2, step):
        ahead = {x: x + share * k for x, k in zip(states, stages[-1], strict=True)}
        stages.append([slope.xreplace(ahead) for slope in slopes])
    return [
        x + step / 6 * (a + 2 * b + 2 * c + d)
        for x, a, b, c, d in zip(states, *stages, strict=True)
    ]
