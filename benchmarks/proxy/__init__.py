"""The proxy against mock vendors, and beside other proxies. docs/measurements.md has the figures."""
