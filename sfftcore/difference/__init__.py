"""From a fitted pair to its difference, that difference's noise, and coadds."""
