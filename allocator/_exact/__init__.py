"""The exact method, its certificate, and the admission and marginal prices that follow from it."""
