"""What pixels and their means may be."""

EMPTY = 1e-6  # a cell with less coverage than this has no mean
DARK = 0.02  # added before a logarithm, which would otherwise magnify noise in shadows
FLOAT_CEILING = 2.0  # filtering may overshoot 1 a little; beyond this the scale is 0-255
