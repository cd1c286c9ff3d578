"""One HTML file for a committee."""
