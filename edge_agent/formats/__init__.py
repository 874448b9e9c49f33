"""Parsers and encoders for meter data: MQTT payloads (`native`, `gateways`) and recordings (`files`).

`decoding.deliver` is the entry point for a message from a broker.
"""
