"""What users see of a coded array: its notebook view, progress bars and tables.

This private package only reads what the client knows already, and changes nothing.
"""
