"""The optimality conditions in SymPy, and a result's numbers laid out for them."""
