"""From a scenario and some models to the jobs of a simulation study."""
