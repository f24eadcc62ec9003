"""Decomposition methods for blocks that affine constraints tie together: chapters 7 to 10 of Tran Dinh's thesis.

The methods are `excessive_gap` (chapter 7), `path_gradient` (8), `path_newton` (9) and `two_level` (10). The other
modules hold what they share. Equation and algorithm numbers are those of Q. Tran Dinh, "Sequential Convex Programming
and Decomposition Approaches for Nonlinear Optimization", KU Leuven, 2012.
"""
