"""Problems without dynamics, as a chain of stages; docs/static.md has the method."""
