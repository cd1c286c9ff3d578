"""The optimal feedback rule: controls, value and prices as functions of the stocks."""
