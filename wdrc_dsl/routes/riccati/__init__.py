"""Linear-quadratic problems in closed form."""
