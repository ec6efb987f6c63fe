"""Finds what replications are too short to see, and gives the answer by another method where that matters.

`search` looks for rare and costly states with the weighted `ensemble`, which its `propagators` move. `tails` looks for
an infinite variance, and `metastability` for metastable sets.
`answers` has the exact solve and the splitting that take over.
"""
