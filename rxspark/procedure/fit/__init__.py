"""Fitting a model, step by step."""
