"""What all forms share: the slot's observation, the formats of requests, and the option table."""
