"""How much a client computed: counted in torch, reported by its handler, or assumed and said so."""
