"""Users' own parts: how they are found and called, and what they remember between rounds."""
