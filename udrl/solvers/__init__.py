"""Exact answers, by sparse linear algebra on the states that matter.

`listing` asks a system for its moves, `region` explores them from the start, and `cut` decides how far. `evaluation`
then solves one chain, for `exact`. `optimum` finds the best policy, for `optimal`, through `decision` and `iteration`.
"""
