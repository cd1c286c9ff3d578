"""The public classes and functions: `Model`, `Forest`, `Solution`, `load` and the rest of `harvestopt.__all__`."""
