"""Arguments in, one call, output out."""
