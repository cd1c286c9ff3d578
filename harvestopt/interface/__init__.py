"""The public classes, the command line and the report."""
