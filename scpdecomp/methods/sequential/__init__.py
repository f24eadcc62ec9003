"""Methods for one problem, which solve a sequence of convex subproblems.

| method | its module | built from | |---|---|---| | trust-region | `trust_region` | `proposal`, `far_violations`,
`acceptance`, `extrapolation`, `local_model`, `phase_one` | | full-step | `full_step` | `local_model` | | inner,
convex-concave | `inner` | `descent`, `phase_one` | | any, on a convex problem | `convex` | |

All start through `context` and `continuation`, and end through `convergence`. "The thesis" is Q. Tran Dinh,
"Sequential Convex Programming and Decomposition Approaches for Nonlinear Optimization", KU Leuven, 2012.
"""
