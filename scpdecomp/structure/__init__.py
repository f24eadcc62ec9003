"""A problem of any class as one tree of models, with its scaling and the judge of its answers."""
