"""From counts to photon statistics: the inversion, the witnesses and each bin's figures."""
