"""Environments from a user's own functions."""
