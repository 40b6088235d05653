"""A small convolutional network, with the two lines that add energy and time."""
