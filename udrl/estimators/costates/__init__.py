"""What `costate` and `damped` are made of."""
