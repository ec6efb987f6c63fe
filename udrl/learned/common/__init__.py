"""What every family of models builds on."""
