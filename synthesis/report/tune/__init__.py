"""What `jaxplatoon tune` shows."""
