"""Checks of what users hand over, by running it. Every call starts with them. Begin with `calls.py`."""
