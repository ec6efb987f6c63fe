"""Training, its sampling error and its calibration, for any family."""
