"""From time tags to counts: the laser's clock, the bins and delays, and the counting kernels."""
