"""One stage of a problem, without a mesh: its program, its cost to go and its Bellman step."""
