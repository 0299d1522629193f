"""Problems of the size that users bring."""
