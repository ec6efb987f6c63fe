"""The slopes of a path, for the pathwise gradient.

`traced` gives a closed loop's policy and step as `stages` that can be differentiated. `checks` tests those slopes, with
the search in `jumps`. `sweep` runs paths forward and their slopes backward.
"""
