"""Tables of spectra, in any layout."""
