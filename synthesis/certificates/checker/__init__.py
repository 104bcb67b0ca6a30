"""Decides claims in rational and ball arithmetic. `docs/proofs.md` derives each inequality.

It builds the system's matrices again from the design, on purpose: it trusts no solver, and none
of the model code that it checks. Floating point only proposes bounds, which are then proved.
"""
