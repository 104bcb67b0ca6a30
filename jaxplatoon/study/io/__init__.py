"""Reading, layering and writing study files."""
