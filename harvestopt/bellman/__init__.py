"""Dynamic programming: the Bellman operator, its iteration and its refinement."""
