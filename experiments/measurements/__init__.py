"""From files and simulations to analyses, forecasts and calibrations."""
