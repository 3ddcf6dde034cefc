"""Reconstruction with a known response: likelihood fits, bounds and a second verdict."""
