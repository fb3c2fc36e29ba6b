"""Files in and out. Nothing else in the package knows FITS."""
