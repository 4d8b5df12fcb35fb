"""The general linear model, updated one volume at a time."""
