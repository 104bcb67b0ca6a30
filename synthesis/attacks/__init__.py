"""Attacks that are searched for, and attacks from the literature."""
