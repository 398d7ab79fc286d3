"""Reading one cell."""
