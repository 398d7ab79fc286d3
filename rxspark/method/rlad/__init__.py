"""Regularised least absolute deviation: the regression whose coefficients weigh the distance."""
