"""What a model says, as text, data and mathematics."""
