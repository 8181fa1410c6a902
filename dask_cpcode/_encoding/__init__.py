"""Turns a user's matrix and arguments into a coded array, or into a plan for one.

`coded` and `plan` are the entry points. `arguments` reads their options, `storage`
checks that the matrix fits, and `opening` puts it on the cluster.
"""
