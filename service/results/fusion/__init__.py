"""Other kinds of image, and MEG, brought together with a run."""
