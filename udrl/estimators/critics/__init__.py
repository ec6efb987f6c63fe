"""Approximate solutions of the Poisson equation, which take most of the noise out of an estimate.

`critic` fits one on `features` wherever a step's expectation is exact. `equations` is the quicker fit for queueing
networks, which `running` keeps up to date in training. Without exact expectations, `learned` trains a network on
pairs, and `control_variates` uses the noise itself.
"""
