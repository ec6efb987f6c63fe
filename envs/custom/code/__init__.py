"""Runs a user's step and cost on batches of rows.

`plain` runs them in Python, which defines what they mean, and `batched` does so for functions that take batches.
`loops` has the same methods, compiled. `trials` compares the two, and `runner` uses the compiled ones while they agree.
"""
