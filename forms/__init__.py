"""The built-in applications. Each is a module with `build(domain, **parameters)`.

Like a user's file, they may import only the public API and `geometry`.
"""
