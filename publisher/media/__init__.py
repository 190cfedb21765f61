"""Files in, disc image out. Knows no database, network or clock. Private."""
