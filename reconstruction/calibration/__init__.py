"""Detector tomography from laser light."""
