"""The formats of a whole network, each reader beside its writer."""
