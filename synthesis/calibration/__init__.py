"""From a recorded platoon to a car-following law, and a string gain, for each follower."""
