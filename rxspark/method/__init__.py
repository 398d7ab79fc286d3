"""The mathematics, on arrays. Nothing here imports Spark.

"The paper", its theorems and its Algorithm 1 are those of:
Chen and Paschalidis (2018). Learning optimal personalized treatment rules using robust regression informed K-NN.
"""
