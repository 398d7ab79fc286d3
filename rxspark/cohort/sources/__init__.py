"""Reading records in each format into one long form."""
