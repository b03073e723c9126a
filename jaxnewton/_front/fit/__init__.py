"""Fit a model, or minimise a function."""
