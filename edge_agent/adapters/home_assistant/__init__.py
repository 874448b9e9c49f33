"""The two integrations with Home Assistant, which work independently of each other.

`input` reads Home Assistant's power sensors over its WebSocket API, with the help of `connection`, `entities`,
`history` and `sensors`. `devices` shows each meter as a device in Home Assistant, through MQTT `discovery`.
"""
