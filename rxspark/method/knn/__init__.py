"""Exact K nearest neighbours under a weighted distance.

Their mean outcome within a treatment's group estimates μ(x, a), the expected outcome under that treatment. The distance
and the estimate are those of Chen and Paschalidis (2018). The search is our own.
"""
