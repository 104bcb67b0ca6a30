"""Physical constants, in SI units."""

GRAVITY = 9.81
AIR_DENSITY = 1.2
