"""The study file: text in, validated modules out. Only `build` and its helpers import JAX."""
