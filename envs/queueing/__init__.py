"""Queues: M/M/1, the N-model, and networks."""
