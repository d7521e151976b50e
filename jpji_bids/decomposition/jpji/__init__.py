"""The default engine: a shared source is a template and the set of datasets that hold it.

A template is always a sum over the datasets, of `weights[k] @ dataset.maps`. So any one dataset's part
in it can be taken out again, and only templates and small matrices travel. See docs/engine.md.
"""
