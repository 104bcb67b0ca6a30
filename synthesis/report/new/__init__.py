"""What `jaxplatoon new` shows."""
