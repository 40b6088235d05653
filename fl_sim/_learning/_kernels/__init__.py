"""Quick forms of single layers, which compute what torch's own do."""
