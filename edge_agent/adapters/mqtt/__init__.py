"""The agent's input and output over an MQTT broker, and a simpler client for the command-line tools.

A reading travels from the socket through `connection` and `packets` to `input`. A message travels from `output`
through `packets` and `connection` to the socket. `link` keeps a connection open, and subscribes on each new one.
"""
