"""Continuous time: any model with `change`, and the forest, whose stands are cut at chosen times."""
