"""The CVXPY atoms that users write around nonconvex parts."""
