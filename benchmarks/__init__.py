"""Measurements, each run by `python -m benchmarks.NAME`. They time the compiled kernels."""

import os

os.environ.setdefault("HADMM_PP_ALWAYS_COMPILE", "1")
