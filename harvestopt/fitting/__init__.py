"""Estimate parameters and the unseen herd from yearly records."""
