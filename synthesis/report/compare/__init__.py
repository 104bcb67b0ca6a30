"""What `jaxplatoon compare` shows."""
