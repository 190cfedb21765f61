"""What the appliance asks of peers: query, retrieve, routing, commitment. Private."""
