"""De-identified discs and encrypted discs."""
