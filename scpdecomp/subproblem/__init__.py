"""From CVXPY expressions to arrays, once: marking, lifting, derivatives and convex models."""
