"""The blocks of a separable problem as arrays, spread over the ranks."""
