"""Linear-quadratic problems in closed form.

`structure` reads the matrices, about the point that `centre` chooses. `game` solves one stage.
`stationary` finds the fixed point of an infinite horizon, on the states that `reduction` keeps.
`penalties` runs these at any penalty, in the units of `balance`. `solve` chooses the penalty and
writes the report, and `rounding` estimates the error.
"""

from wdrc_dsl.routes.riccati.route import RiccatiRoute

__all__ = ["RiccatiRoute"]
