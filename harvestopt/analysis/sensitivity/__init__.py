"""Comparative statics: the derivatives of an optimum by its parameters."""
