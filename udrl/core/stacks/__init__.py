"""Environments inside their wrappers and vectors, and how to run them without touching the user's."""
