"""Tables in, and results out in every format."""
