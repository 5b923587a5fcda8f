"""Effects that vary with time, under a step baseline."""
