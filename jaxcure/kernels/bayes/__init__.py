"""The Bayesian mixture cure model of Liu (2019, chapter 2): its posterior and two samplers."""
