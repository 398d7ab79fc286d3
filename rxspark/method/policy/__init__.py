"""From predictions to a choice of treatment: the switch rule, and policy trees."""
