"""Network services: association policy and one module a service. Private."""
