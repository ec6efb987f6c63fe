"""The sensitivity report: its estimator, its figures and its text."""
