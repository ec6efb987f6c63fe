"""Environments inside their wrappers and vectors, and how to run the wrappers without touching the user's.

Any wrapped environment can be simulated as it is, by `simulators`. But known dynamics are far quicker, and bring the
exact solvers. This package is what shows that the wrappers around them change nothing, so that they may be used. It
also applies an SB3 model's own wrappers to a system that lacks them.
"""
