"""The problem classes: they check the input, choose the method and share out the work."""
