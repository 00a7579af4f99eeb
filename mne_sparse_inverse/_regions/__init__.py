"""From an estimate and the detected sources to regions: places, radii, names."""
