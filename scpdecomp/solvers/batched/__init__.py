"""Solvers for many small, independent problems of one shape."""
