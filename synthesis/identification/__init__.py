"""Fits the powertrain model to a vehicle's logs. `docs/identify.md` states the method."""
