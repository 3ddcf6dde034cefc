"""The experiment of arXiv:2403.11673, repeated on simulated tags."""
