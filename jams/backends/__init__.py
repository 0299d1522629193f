"""Driving the engine from the host: on every core, and in calls short enough for Ctrl-C."""
