"""From histories to visits: who is in the cohort, from which index date, and on what."""
