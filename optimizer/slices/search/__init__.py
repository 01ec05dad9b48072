"""The default method: an anytime search that takes groups of slices out and routes them again.

`routes`, `state` and `moves` are kernels, written in the part of Python that Numba compiles. They run on
lists as they stand, or compiled on arrays, with the same results. Their functions allocate nothing.
"""
