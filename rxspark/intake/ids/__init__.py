"""Hashes and derived ids, equal to Spark's in every bit."""
