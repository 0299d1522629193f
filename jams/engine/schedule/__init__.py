"""Which replica of which run moves when. None of it changes a run."""
