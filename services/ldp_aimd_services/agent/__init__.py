"""The agent as a service, for programs in any language."""
