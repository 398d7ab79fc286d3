"""Doubly robust scores, by augmented inverse propensity weighting (AIPW), and the intervals made from them."""
