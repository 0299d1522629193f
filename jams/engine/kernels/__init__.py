"""What XLA needs for speed. Nothing here knows of splitting."""
