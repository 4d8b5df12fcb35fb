"""The page that the subject sees."""
