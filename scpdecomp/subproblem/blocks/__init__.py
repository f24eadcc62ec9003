"""The blocks of a separable problem as arrays, spread over the ranks.

A `template` is a block compiled once. `splitting` finds its independent pieces, `stacking` joins its copies into one
problem, and a `share` holds all copies on one rank.
"""
