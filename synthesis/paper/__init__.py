"""The paper's experiments and printed numbers, which `reproduce` checks."""
