"""Convex solvers, called on arrays."""
