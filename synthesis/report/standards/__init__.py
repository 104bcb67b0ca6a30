"""The report of `assess --suite standards`."""
