"""One HTML file for a committee, and the tables that it shares with the LaTeX export."""
