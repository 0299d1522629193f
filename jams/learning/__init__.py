"""Reaction coordinates learned from the chain itself; docs/learning.md has the method."""
