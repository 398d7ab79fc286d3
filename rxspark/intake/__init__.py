"""From the cells of a user's table to clean visits, one batch at a time."""
