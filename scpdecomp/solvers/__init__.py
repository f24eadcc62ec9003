"""Solvers that work on arrays: conic, linear and integer, batched, and smooth nonconvex."""
