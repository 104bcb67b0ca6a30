"""Many runs of one study: Monte Carlo and grids, in chunks."""
