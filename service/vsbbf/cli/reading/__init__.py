"""From files as people save them to keys: bytes, then text, then lines, a table or JSON."""
