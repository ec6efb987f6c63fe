"""The few numbers by which all parts of udrl tell a real difference from chance or from rounding."""

#: A gap of so many standard errors is enough to prefer one option, or to take a closer look.
LIKELY = 3.0
#: A gap of so many is not chance, even among many comparisons. It is enough to refuse an input.
CERTAIN = 5.0
#: An average of fewer values than this is not yet normal, and does not know its own error.
FEW = 30

#: Two computations of one value agree within this share, in double precision and in single precision.
DOUBLE_ROUNDING, SINGLE_ROUNDING = 1e-9, 1e-6
#: In single precision, long sums and a network's layers compound that to this.
COMPOUNDED_ROUNDING = 1e-4
