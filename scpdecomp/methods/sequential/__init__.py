"""Methods for one problem, which solve a sequence of convex subproblems."""
