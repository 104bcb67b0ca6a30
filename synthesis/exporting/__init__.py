"""One follower's controller as C, or as an FMU."""
