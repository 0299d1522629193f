"""The splitting engine. Nothing here is public; docs/architecture.md is its map."""
