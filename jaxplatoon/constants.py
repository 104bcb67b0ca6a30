"""Constants that the model and the checker share, in SI units."""

GRAVITY = 9.81
AIR_DENSITY = 1.2
FREE_SPEED = 120 / 3.6  # m/s, that a human driver wants if no set speed is given
LINK_TIMEOUT = 15.0
"""In s. After so long with no packet, predictions are worthless, and an estimator joins afresh."""
