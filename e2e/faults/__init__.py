"""The fault suite: real sidecars and a real ensemble on a private network, and a checker of all that they promise."""
