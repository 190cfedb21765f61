"""Received instances and their catalog. Private."""
