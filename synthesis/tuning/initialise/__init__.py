"""Searches for a starting design, on cheap models that need no rollouts."""
