"""Compiles users' functions into loops that udrl's cached kernels call by address."""
