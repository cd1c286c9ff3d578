"""What can be learnt from a model and its solutions."""
