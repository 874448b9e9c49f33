"""Sends alerts and finished appliance runs to an HTTP endpoint, such as the notification service ntfy."""
