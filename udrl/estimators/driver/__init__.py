"""What every method runs on: its base classes, the lagged pair, and units of work."""
