"""One word for each pulse, and the accumulators that add such words up into `ClickCounts`."""
