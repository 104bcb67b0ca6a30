"""What `jaxplatoon sweep` shows."""
