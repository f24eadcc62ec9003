"""What every method shares: the driver loop, options, results, progress and MPI ranks."""
