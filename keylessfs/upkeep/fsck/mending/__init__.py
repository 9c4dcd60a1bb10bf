"""Mend the file trees: as far as that gives nothing up, or to salvage, whatever it costs."""
