"""Each tag's pulse number and delay, from a sync or from the light."""
