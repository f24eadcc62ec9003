"""Blocks that a coupling ties together, as the methods that price it see them, and the solvers behind them."""
