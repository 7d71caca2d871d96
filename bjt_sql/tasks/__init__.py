"""What a user asks of a network, and the objects that hold the answers."""
