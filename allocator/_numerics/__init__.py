"""Compilation and root finding, which know nothing of radios or CPUs."""
