"""The constants that the torch, Numba and Triton forms of `pool` share."""

LUMA = (0.299, 0.587, 0.114)  # BT.601
CB_SCALE, CR_SCALE = 1.772, 1.402
SKIN_BOUNDS = (80.0, 77.0, 127.0, 133.0, 173.0)  # least Y; Cb's range; Cr's range (Bousefsaf 2016)
# An 8-bit colour is either on a bound or at least 1/1772 of a level from it. Half of that is far
# above float32's error, so every implementation makes the same choice.
ON_BOUND = 2.8e-4

SRGB_KNEE = 0.04045
RGB_TO_XYZ = (
    (0.412453, 0.357580, 0.180423),
    (0.212671, 0.715160, 0.072169),
    (0.019334, 0.119193, 0.950227),
)
LIGHTNESS_KNEE, LIGHTNESS_SLOPE = 0.008856, 903.3
_WHITE = 0.95047 + 15 + 3 * 1.08883  # X + 15 Y + 3 Z of D65
WHITE_U, WHITE_V = 4 * 0.95047 / _WHITE, 9 / _WHITE
BLACK = 1e-9  # the least X + 15 Y + 3 Z that is divided by
