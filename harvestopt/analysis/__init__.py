"""What is asked of an optimum: checks, explanations, sensitivities and sweeps."""
