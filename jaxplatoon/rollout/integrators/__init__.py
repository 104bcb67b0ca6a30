"""Integrators: interchangeable ways to solve the loop. `selection` chooses among them."""
