"""Section 5 of the paper, rebuilt. Numbers labelled "paper" are quoted from Bréhier et al."""
