"""From counts to a verdict: the decision, its exact tails, and the verdict with a known device."""
