"""How large the variables, terms and rows of a model are, and the units that make them all about one.

Sizes are measured in *bits*, their binary logarithms. Start with `votes`, which estimates them from linear equations.
A `network` collects those equations from a model, by the `laws` of its functions and by `trials` of outside ones.
`form` carries the result over to the compiled form, and `ordinary` says when none of this is needed.
"""
