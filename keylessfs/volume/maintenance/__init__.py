"""The operations that move or delete objects, each with its own locking and order."""
