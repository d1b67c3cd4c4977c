"""The kernels of the native Bellman step. They interpret a tape, so one compilation serves all.

A kernel is a Python function that Numba can compile. It allocates nothing, and finds its data in
``work``, the `Workspace` of its thread. Called from Python, a kernel runs as Python. With
``NUMBA_DISABLE_JIT=1`` a whole solve does, so a debugger can step in. With ``NUMBA_BOUNDSCHECK=1``
the compiled kernels raise IndexError for an index out of range.

From the outside in, the algorithms are `sweep`, `search`, `refine` (with `line`), `objective`,
`transport` (with `responses`, `exchange` and `climb`) or `reweighting`, `losses`, `interpolation`
and `interpreter`. The data is in `inputs`, `workspace` and `instructions`. Only `groups` and `jit`
know about Numba.
"""
