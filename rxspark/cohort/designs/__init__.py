"""Study designs: who is in the cohort, from which index date, with what exposure and covariates."""
