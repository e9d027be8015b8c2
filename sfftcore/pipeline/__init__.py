"""The only place where steps are wired together: for scripts, the Python functions and studies.

Each stage has a module, so that a rule is redone only for the code that it imports.
"""
