"""The stages, each a pure step over the state of one asset."""
