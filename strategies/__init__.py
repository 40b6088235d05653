from strategies._fleet import Fleet

__all__ = ["Fleet"]
