"""The detection methods, each in a module or package with its own settings. All derive from `base.Detector`."""
