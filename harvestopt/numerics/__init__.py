"""Numerical methods that know nothing of a harvesting model."""
