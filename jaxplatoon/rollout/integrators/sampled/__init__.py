"""Runge-Kutta steps between the events of a loop that samples and remembers."""
