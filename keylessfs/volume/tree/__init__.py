"""An ordered map: a copy-on-write B-tree with its changes in memory."""
