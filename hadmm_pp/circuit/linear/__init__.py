"""The circuit, linearised at solved flows."""

from hadmm_pp.circuit.linear.model import linearize, predicted_values, values_of

__all__ = ["linearize", "predicted_values", "values_of"]
