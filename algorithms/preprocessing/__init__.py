"""From raw volumes to the values that the model fits."""
