"""The closed loop as a linear time-invariant system."""
