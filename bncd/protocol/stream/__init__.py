"""The two ends of a stream: one numbering of rows, which may travel over several paths."""
