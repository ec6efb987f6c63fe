"""Observed steps: reading them from files, and collecting them from environments."""
