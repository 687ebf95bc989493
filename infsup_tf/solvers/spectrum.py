Spectrum = None
