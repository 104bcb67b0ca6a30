"""What `jaxplatoon attack` shows."""
