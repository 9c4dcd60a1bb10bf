"""One object to and from n backends: names, tags, anchors, quorum, hedged reads and health."""
