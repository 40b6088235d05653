"""What touches Flower's messages: the two wrappers and the client's mod."""
