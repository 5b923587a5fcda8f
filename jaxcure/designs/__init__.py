"""Two-phase designs: drawing the second phase, and reading it from a table."""
