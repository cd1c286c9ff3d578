"""Sweeps of steady states: a multistart at a sample of the points, and continuation to all the others."""
