"""Tabulated matrix exponentials, for a batch that shares its matrices and its timing."""
