"""Pyomo expressions: their type, sense and degree, and some functions that Pyomo lacks."""

from __future__ import annotations

import math
from typing import TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.param import ParamData
from pyomo.core.expr import (
    DivisionExpression,
    EqualityExpression,
    InequalityExpression,
    MonomialTermExpression,
    NegationExpression,
    NPV_Expr_ifExpression,
    NumericValue,
    PowExpression,
    ProductExpression,
    RelationalExpression,
    SumExpression,
    identify_variables,
    is_potentially_variable,
)

#: A number, a Param, a Var, or a formula in them.
Expression: TypeAlias = NumericValue | float

#: How a Pyomo expression may differ from the quantity that it stands for. Negating a sense gives
#: the opposite one.
Sense: TypeAlias = int
ABOVE: Sense = 1  # It may be larger, because the optimisation pushes it down.
BELOW: Sense = -1  # It may be smaller, because the optimisation pushes it up.
EXACT: Sense = 0


def at_most(small: Expression, large: Expression) -> InequalityExpression:
    """Return ``small <= large`` as a Pyomo relation, even if both are numbers."""
    return InequalityExpression((small, large), False)


def equal(left: Expression, right: Expression) -> EqualityExpression:
    """Return ``left == right`` as a Pyomo relation, even if both are numbers."""
    return EqualityExpression((left, right))


def degree(expression: NumericValue) -> float:
    """Return the degree in the variables for all values of the Params; infinity if there is none.

    Pyomo's own degree depends on their current values: a coefficient of zero hides any term.
    """
    if not is_potentially_variable(expression):
        return 0
    if not expression.is_expression_type():
        return 1
    degrees = [degree(argument) for argument in expression.args]
    if isinstance(expression, ProductExpression):
        return sum(degrees)
    if isinstance(expression, DivisionExpression):
        of_numerator, of_denominator = degrees
        if of_denominator == 0:
            return of_numerator
    if isinstance(expression, PowExpression):
        exponent = expression.args[1]
        if isinstance(exponent, int) and exponent > 0:
            return degrees[0] * exponent
    is_linear = isinstance(expression, SumExpression | NegationExpression)
    if is_linear or expression.is_named_expression_type():
        return max(degrees, default=0)
    return math.inf if any(degrees) else 0


def angle(y: Expression, x: Expression) -> Expression:
    """Return ``atan2(y, x)`` by the half-angle formula, mirrored where x is negative."""
    is_right = x >= 0
    denominator = pyo.sqrt(x**2 + y**2) + if_then_else(is_right, x, -x)
    from_axis = 2 * pyo.atan(y / if_then_else(denominator > 0, denominator, 1))
    return if_then_else(is_right, from_axis, if_then_else(y >= 0, math.pi, -math.pi) - from_axis)


def magnitude(value: Expression, width: ParamData | None) -> Expression:
    """Return the absolute value, with its kink rounded if there is a `width`."""
    if width is None:
        return abs(value)
    return pyo.sqrt(value**2 + width**2)


def if_then_else(
    condition: RelationalExpression | bool, then: Expression, otherwise: Expression
) -> Expression:
    """Return one of two expressions, as a condition decides."""
    if isinstance(condition, bool):
        return then if condition else otherwise
    if any(map(is_potentially_variable, condition.args)):
        return pyo.Expr_if(condition, then, otherwise)
    branches = filter(is_potentially_variable, (then, otherwise))
    variable = next((v for branch in branches for v in identify_variables(branch)), None)
    if variable is not None:
        # Pyomo cannot write an .nl file if only the branches have variables, so one is added.
        left, right = condition.args
        sides = SumExpression([left, MonomialTermExpression((0, variable))]), right
        return pyo.Expr_if(condition.create_node_with_local_data(sides), then, otherwise)
    # This form is known to have no variables, so it may serve as a variable's bound.
    return NPV_Expr_ifExpression((condition, then, otherwise))
