"""The experiments behind ``boldstream validate``."""
