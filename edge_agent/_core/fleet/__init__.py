"""The forests of `fleet anomalies`."""

from .forest import Trees
