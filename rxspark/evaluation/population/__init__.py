"""Which visits an evaluation uses."""
