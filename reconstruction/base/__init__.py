"""What every other folder needs: errors, estimates, settings, arrays and compiling."""
