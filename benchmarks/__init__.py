"""Benchmarks. Each measures a ratio against a peer within one run, on one BLAS thread."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
