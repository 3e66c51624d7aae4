"""Files of policies: reading, valuing and totalling them, here or on a cluster."""
