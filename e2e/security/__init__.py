"""TLS, authentication and chroots, each against a real server that demands it."""
