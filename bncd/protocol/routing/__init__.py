"""The map of a mesh, how neighbours keep it alike, and routes through it."""
