"""From an address to a settings file: `places` finds the candidates, and `kettle` tests them."""
