"""The agent's ways of training: Adam on a gradient estimator, and mirror descent on a solved table."""
