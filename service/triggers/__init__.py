"""Rules over a run's figures, and the advice that they give."""
