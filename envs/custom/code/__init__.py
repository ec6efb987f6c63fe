"""Running a user's functions: in Python, compiled, and the trials that hold the two together."""
