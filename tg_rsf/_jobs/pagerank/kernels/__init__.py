"""The compiled loops of PageRank."""
