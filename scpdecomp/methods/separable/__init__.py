"""Decomposition methods for blocks that affine constraints tie together."""
