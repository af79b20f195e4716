"""The search over period and lag: where control meets forwarding.

`design` takes a `study` through its steps: `candidates`, forwarding `plans`, `control`, `ranking`, `checks`.
"""
