"""Rollouts: pure functions from a study, or a batch of them, to metrics and trajectories."""
