"""Parsers and encoders for meter data.

`native` has the agent's own MQTT formats, `gateways` has those of third-party devices, and `files` reads recordings.
`decoding.deliver` is the entry point for a message from a broker.
"""
