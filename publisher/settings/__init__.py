"""discpub.toml and the home folder. Private."""
