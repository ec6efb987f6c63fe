"""Markov chains: what every estimator and solver works on."""
