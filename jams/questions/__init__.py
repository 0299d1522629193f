"""The quantities that people publish, as thin layers over the engine."""
