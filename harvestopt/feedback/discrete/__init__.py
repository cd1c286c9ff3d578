"""Paths, steady states, sweeps and explanations for models with states, events or controls with options."""
