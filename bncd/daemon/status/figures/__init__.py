"""Every figure that a node reports, declared once. The JSON of `/status` and the metrics both follow."""
