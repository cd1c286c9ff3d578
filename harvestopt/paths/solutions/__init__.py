"""What a steady state, a cycle or a path shows: its tables, its figure and its saved document."""
