"""report.html: one file, to be read by people and filed."""
