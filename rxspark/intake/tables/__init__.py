"""The user's table, and finding columns in it."""
