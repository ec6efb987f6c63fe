"""Unbiased long-run averages and their gradients, for systems that never stop."""
