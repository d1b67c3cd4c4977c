"""The native Bellman step: the discretised program, solved by its structure."""
