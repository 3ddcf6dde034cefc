"""Reconstruction with a known response: likelihood fits and their bounds."""
