"""The sweeps and studies that come with the package."""
