"""Particle systems: Ehrenfest's urns and the Ising lattice."""
