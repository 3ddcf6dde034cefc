"""How long work is run: its workers, the store of its results, and its progress."""
