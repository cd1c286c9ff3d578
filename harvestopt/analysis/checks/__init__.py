"""Hold a result against its optimality conditions, and against further solves."""
