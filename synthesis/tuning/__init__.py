"""Tuning: starts from cheap searches, then optax through batched rollouts."""
