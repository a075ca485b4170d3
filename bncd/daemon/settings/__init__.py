"""What the user asks for: each setting, how it is read, and how the settings must fit together."""
