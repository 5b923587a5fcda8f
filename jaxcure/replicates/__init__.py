"""The one batch runner, and the jobs that it runs."""
