"""How many animals of each age and sex to hunt, and what each living animal is worth."""
