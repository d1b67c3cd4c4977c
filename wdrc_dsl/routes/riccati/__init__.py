"""Linear-quadratic problems in closed form.

`structure` reads the matrices, and `game` solves one stage. `stationary` finds the fixed point of
an infinite horizon, on the states that `reduction` keeps. `penalties` runs these at any penalty,
and `solve` chooses the penalty and writes the report.
"""

from wdrc_dsl.routes.riccati.route import RiccatiRoute

__all__ = ["RiccatiRoute"]
