"""Estimators of stationary means and their gradients."""
