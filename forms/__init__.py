"""The built-in applications: one module each, with `build(domain, **parameters)`."""
