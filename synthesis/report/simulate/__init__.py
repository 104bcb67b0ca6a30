"""What `jaxplatoon simulate` shows."""
