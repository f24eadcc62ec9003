"""Values, sparse Jacobians and Hessians of CVXPY expressions, as a few array operations.

Start with `tape`, the compiled function. It is built by a `graph`, whose `rules` reduce each atom to affine `rows`
and nonlinear `kernels`.
"""
