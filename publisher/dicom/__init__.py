"""Reading DICOM files without changing them. Private."""
