"""The Bellman step of a problem with recourse, which needs no search by the native kernels.

- `step` is the entry point. `exchange` chooses the controls at one state, from the extensive form.
- `adversary` finds the worst case of given controls, from the losses at the candidate points.
- `responses` finds those losses: the best recourse at many points. It solves the programs of
  `blocks`, which are `copies` of the model of one point, in the unit of cost that `units` measures.
- `branches` tries each value of the recourse that decides on stopping.
- `reach` proves that the next state stays in the domain. `workshop` keeps the models and proofs.
"""
