"""Multiclass queueing networks from a description."""
