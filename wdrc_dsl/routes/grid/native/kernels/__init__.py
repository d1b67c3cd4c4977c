"""Compiled kernels. They interpret a model's tape, so one compilation serves every model.

Every kernel takes ``k``, a reference to the `Workspace` of its thread, and allocates nothing.
"""
