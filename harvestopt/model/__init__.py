"""What a model file says, checked, as frozen records."""
