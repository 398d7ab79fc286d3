"""From predictions to a choice of treatment."""
