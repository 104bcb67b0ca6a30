"""What `jaxplatoon assess` shows."""
