"""Deadlines, time averages, tail curves, transition times and gradients, built on AMS."""
