"""What goes on a disc beside the DICOM files. Private."""
