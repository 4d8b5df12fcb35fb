"""Checking the design against the data: is the response on time, and does it go on?"""
