"""The exact engine: what the tags engine samples, computed."""
