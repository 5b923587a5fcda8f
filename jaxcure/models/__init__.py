"""One file per model: its options, its cure structure and its description."""
