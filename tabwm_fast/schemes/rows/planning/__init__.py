"""Choose the anchors and carriers of a table."""
