"""From records to each person's history."""
