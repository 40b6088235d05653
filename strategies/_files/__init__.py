"""Reading users' files and numbers as they are really written, and checking their units."""
