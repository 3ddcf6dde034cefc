"""From histograms of the tags to a plan: roles and clock, then the cycle, then bins and lags."""
