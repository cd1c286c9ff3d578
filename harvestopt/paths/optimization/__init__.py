"""Scaling, starts, the end of the horizon and polish."""
