"""Search the ranges of a sweep for the classical setting at which each test fakes most."""
