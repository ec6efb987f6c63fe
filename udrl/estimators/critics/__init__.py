"""Approximate solutions of the Poisson equation, which take most of the noise out of an estimate."""
