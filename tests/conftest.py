import os

# Two test workers share two cores. Set before NumPy loads, and inherited by mpiexec.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
