"""GF(256) with the polynomial 0x11B: linear combinations of rows, and incremental elimination."""

from bncd.field._native import Basis, Solver, combine, combine_many, kernel, kernels, multiply, use_kernel

__all__ = ["Basis", "Solver", "combine", "combine_many", "kernel", "kernels", "multiply", "use_kernel"]
