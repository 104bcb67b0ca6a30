"""Certificates. `search` finds witnesses with cvxpy; `checker` alone decides what they prove."""
