"""The one object that turns a run's volumes into results, live or from a file."""

from boldstream.service.pipeline.pipeline import Pipeline

__all__ = ["Pipeline"]
