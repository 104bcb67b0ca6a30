"""Renders results as pages and files. It computes nothing."""
