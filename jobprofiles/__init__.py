"""Job profiles and the TOML that people type. Private to discpub."""
