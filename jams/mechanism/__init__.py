"""How a transition happens: its paths, its transition states, and their files."""
