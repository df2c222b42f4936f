"""Measures of dependence: CODEC, FOCI and HSIC, with their kernels."""
