"""Values, sparse Jacobians and Hessians of CVXPY expressions, as a few array operations."""
