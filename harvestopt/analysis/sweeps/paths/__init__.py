"""Sweeps of paths: a global search at a sample of the points, and continuation to all the others."""
