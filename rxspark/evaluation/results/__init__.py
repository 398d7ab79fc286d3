"""The evaluation's tables, and its verdict."""
