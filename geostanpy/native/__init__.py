"""Compiled kernels. Each ``.cpp`` file here builds the pybind11 module of the same name."""
