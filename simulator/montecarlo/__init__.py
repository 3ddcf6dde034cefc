"""The tags engine: photon by photon, in continuous time."""
