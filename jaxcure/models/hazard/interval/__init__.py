"""A step baseline for interval-censored times (Zeng, Mao and Lin 2016)."""
