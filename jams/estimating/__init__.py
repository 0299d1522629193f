"""`jams.estimate` and `jams.estimate_time`, which choose among all the rest of jams."""
