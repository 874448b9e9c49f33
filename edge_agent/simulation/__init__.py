"""A broker, replay and generated signals: enough to run the whole product with nothing else installed."""
