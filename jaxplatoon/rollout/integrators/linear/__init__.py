"""Integrators that use the structure of the paper's linear loop."""
