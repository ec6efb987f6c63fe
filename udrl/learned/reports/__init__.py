"""The sensitivity report: its estimator, its numbers, its text and its picture."""
