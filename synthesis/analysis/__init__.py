"""The computations behind reports."""
