"""Low-level array operations in the forms that XLA runs fast. Nothing here is about splitting."""
