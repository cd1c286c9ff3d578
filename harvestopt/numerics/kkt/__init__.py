"""Newton's method on a compiled problem's optimality conditions."""
