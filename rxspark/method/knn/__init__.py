"""Exact K nearest neighbours under a weighted distance."""
