"""The built-in applications. Each is a module with `build(domain, **parameters)`."""
