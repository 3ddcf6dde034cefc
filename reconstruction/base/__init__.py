"""What every other folder needs: errors, estimates, settings, arrays, compiling and mixtures."""
