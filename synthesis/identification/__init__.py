"""Fits the powertrain model to a vehicle's logs. `docs/identify.md` outlines the method."""
