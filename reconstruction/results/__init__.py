"""An analysis as its reader gets it: the figures, what to doubt, and how they were obtained."""
