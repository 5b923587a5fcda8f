"""What a study can run on each data set besides a model: tests, estimates and choices."""
