"""Exact answers, by sparse linear algebra on the states that matter."""
