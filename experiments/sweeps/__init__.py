"""False-alarm rates and power over a grid of setups."""
