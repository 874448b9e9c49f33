"""Connects the runtime to brokers, storage and people.

Each adapter implements or uses the interfaces in `runtime/interfaces.py`. No adapter imports another.
"""
