"""The two engines. Each is a Flower Grid with one node per device."""
