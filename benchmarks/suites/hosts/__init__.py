"""Reading from hosts that limit requests, each a mock on loopback."""
