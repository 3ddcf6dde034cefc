"""Detector-design studies."""
