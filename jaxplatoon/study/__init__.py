"""The study file: text in, validated modules out. Only `build` and `load` import JAX."""
