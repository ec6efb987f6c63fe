"""Policies of every accepted kind, as controllers."""
