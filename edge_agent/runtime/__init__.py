"""The agent's event loop: it gives readings to meters, commits the results, and then acknowledges and publishes.

It knows no transport, database or payload format, only the protocols in `interfaces.py`. Start reading at `agent.py`.
"""
