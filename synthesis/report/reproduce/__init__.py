"""What `jaxplatoon reproduce` shows."""
