"""The public faces of models and solutions."""
