"""The Bellman step as a Pyomo model, and the back end that solves it.

In this folder a *program* is the mathematical `StageProgram`, and a *model* is a Pyomo object.

- `enumeration` and `export` are the two entry points: one returns the step to solve, and one hands
  it to the user. That is `step`, or the one in `recourse`, for each value of any `switches`.
- `exchange` solves it at one state, on the disturbance points of a `pool`, in the unit of cost that
  `gauge` measures. `transport_plan` finds the worst case of a fixed control. `evaluator` and
  `containment` check what the solvers return, and `log` tells the user.
- `stage_model` writes the model in a given `formulation`, with the help of `loss_model`,
  `builder`, `translate`, `constraints`, `probe`, `tables`, `tails`, `lookups` and `expressions`.
  `cache` keeps each model with its solver.
- `highs`, `ipopt` and `named` are the `solvers` of a model. `numeric` reads its numbers for them,
  and `scaling` takes the user's units and origins out of those.
"""
