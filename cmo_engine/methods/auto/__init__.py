"""The default method: PI-CMO under linearly implicit steps, with scheduled gains."""
