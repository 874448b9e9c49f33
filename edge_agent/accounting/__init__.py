"""Days, prices and costs. It lies below the adapters, so the page and the commands cannot disagree."""
