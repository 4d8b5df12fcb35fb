"""Maps as DICOM, for archives, viewers and navigation systems."""
