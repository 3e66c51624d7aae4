"""What distributions, simulations and checks are built on."""
