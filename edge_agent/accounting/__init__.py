"""Local days, prices and costs. This layer lies below the adapters, so the page and the commands cannot disagree."""
