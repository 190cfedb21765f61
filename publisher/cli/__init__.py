"""The discpub command. Private, like every module here."""
