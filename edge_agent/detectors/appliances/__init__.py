"""From steps to appliances."""
