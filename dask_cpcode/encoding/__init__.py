"""From a matrix to shares, and from answers to a product. No Client. Private.

A *tile* is a rectangle of A made of whole groups. It yields one piece for each
position, so a share has as many pieces as A has tiles.
"""
