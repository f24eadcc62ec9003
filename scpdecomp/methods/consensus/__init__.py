"""Methods that give each block its own copy of what ties it to the others.

`admm` states Sun and Sun's two-level ADMM, and `sdm_gs_alm` the method of Boland et al. Start with either: each names
the files that hold its parts.
"""
