"""The running agent: broker links, intake, stored state, outbox, HTTP and Home Assistant."""
