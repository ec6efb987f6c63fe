"""Compiles users' functions into loops that udrl's cached kernels call by address.

The contract is this. A function means what it means in Python (`calling`). Its compiled loop is only a quicker way to
get the same answers, and every call compares the two on states that it reaches. If numba declines the function, or
the loop fails or differs, the function runs in Python and the result says why.

- `native` is the way in. It compiles a loop over one function, or finds that it has done so already.
- `translation` and `sources` turn the values that a function reads into data, so that new values need no compiling.
- `rows` and `integers` are the pieces that the loops are built from.
- `snapshot` tells whether anything that a function reads has changed since the last call.
"""
