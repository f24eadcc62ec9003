"""Convex models that add curvature to the first-order model of a mark, one a file."""
