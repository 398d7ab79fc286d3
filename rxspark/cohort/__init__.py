"""Making visit tables."""
