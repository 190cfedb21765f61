"""Disc labels. Private."""
