"""Allocate CPU frequency, transmit power and bandwidth for one round of federated learning."""

from allocator._model._allocation import Allocation, InfeasibleError
from allocator._model._problem import Problem
from allocator._solve import Method, solve

__all__ = ["Allocation", "InfeasibleError", "Method", "Problem", "solve"]
