"""The rule without shocks: a wide grid gives the starts, which are polished as paths are."""
