"""Scenarios that follow a first stage, as the methods that fix it see them, and the solvers behind them."""
