"""Recorders and printers. Knows images and labels, not DICOM. Private to discpub."""
