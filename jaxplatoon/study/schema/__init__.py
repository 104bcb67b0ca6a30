"""The tables of a study, and the checks that they must pass."""
