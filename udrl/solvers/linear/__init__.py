"""The linear equations of a finite chain: ways to solve them, and checks on what those give."""
