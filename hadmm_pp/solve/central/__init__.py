"""The method `central`: the whole problem in one cvxpy solver."""
