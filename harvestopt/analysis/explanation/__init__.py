"""Why each price is what it is, and why each stage is shot or spared."""
