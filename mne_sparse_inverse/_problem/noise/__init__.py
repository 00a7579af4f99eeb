"""The one noise model: as ``noise_cov`` states it, and then as the data mend it."""
