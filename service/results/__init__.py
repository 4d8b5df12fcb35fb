"""What is made of a run: its folder, report, exports and secondary analyses."""
