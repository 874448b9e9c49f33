"""The top layer: it loads the settings, assembles the agent from the other layers, and provides the commands."""
