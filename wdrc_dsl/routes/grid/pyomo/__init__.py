"""The Bellman step as a Pyomo model, and the back end that solves it.

In this folder a *program* is the mathematical `StageProgram`, and a *model* is a Pyomo object.

- `step` and `export` are the two entry points: one solves the step, and one hands it to the user.
- `exchange` solves it at one state, on the disturbance points of a `pool`. `transport_plan` finds
  the worst case of a fixed control. `evaluator` and `containment` check what the solvers return.
- `stage_model` writes the model in a given `formulation`, with the help of `builder`, `translate`,
  `probe`, `tables` and `expressions`. `cache` keeps each model with its solver.
- `solvers`, `highs` and `ipopt` solve a model. The last two read its numbers through `numeric`.
"""
