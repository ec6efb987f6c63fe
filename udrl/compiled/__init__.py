"""The numba code that systems and back ends both build on."""
