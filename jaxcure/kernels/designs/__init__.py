"""Two-phase designs: the expensive covariates are known for only part of the cohort."""
