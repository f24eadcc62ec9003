"""Methods that give each block its own copy of what ties it to the others."""
