"""Management strategy evaluation: several policies on the same random futures."""
