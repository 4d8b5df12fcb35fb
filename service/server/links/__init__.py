"""Other tools' protocols, for the stimulus programs that labs already have."""
