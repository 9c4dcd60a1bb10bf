from tests.turns.conftest import desktop, laptop, rig

__all__ = ["desktop", "laptop", "rig"]
