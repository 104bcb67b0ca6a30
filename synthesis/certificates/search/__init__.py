"""Finds witnesses and counterexamples in floating point. Nothing here is trusted."""
