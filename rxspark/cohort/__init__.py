"""Building a cohort, as a table of visits, from health records."""
