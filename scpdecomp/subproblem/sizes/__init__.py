"""How large the variables, terms and rows of a model are, and the units that make them all about one."""
