"""Any ConcreteModel in; values and duals out."""
