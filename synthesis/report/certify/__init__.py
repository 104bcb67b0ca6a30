"""What `jaxplatoon certify` shows."""
