"""Linear-quadratic problems in closed form."""

from wdrc_dsl.routes.riccati.route import RiccatiRoute

__all__ = ["RiccatiRoute"]
