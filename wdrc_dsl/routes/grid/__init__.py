"""Dynamic programming on a grid of states, over a Bellman step from either back end."""

from wdrc_dsl.routes.grid.route import GridRoute

__all__ = ["GridRoute"]
