"""The slopes of a path: derivatives of steps and policies, the tests of them, and the backward sweep."""
