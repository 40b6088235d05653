"""The exact method for real devices. It is compiled only when a problem departs from the paper's model."""
