"""The `binary` scheme: sharing by binary codes, with XOR alone."""
