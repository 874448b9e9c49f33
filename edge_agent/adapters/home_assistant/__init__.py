"""Home Assistant's device discovery, over `Control`."""
