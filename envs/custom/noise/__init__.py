"""The noise of a user's system: finitely many values, a SciPy or torch distribution, a function, or a list of those."""
