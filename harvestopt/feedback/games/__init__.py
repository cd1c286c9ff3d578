"""Feedback Nash equilibria, and the one way in to both kinds of game."""
