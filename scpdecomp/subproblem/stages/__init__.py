"""The two stages of a stochastic program, as arrays."""
