"""Neural parts of the hazard models: the term `network(x1, x2)`."""
