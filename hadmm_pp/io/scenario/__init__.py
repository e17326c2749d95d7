"""Filling in what a grid and its profiles lack, so that they make a case."""

from hadmm_pp.io.scenario.completion import complete, enable_taps

__all__ = ["complete", "enable_taps"]
