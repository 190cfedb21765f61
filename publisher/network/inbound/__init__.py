"""Services for registered peers: query, retrieve, commitment, media creation. Private."""
