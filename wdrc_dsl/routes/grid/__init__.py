"""Dynamic programming on a grid of states, over a Bellman step from either back end."""
