"""A binary stream at its least helpful."""

import io


class Trickle(io.RawIOBase):
    """It cannot seek, and reads or writes only a few bytes at a time."""

    def __init__(self, data=b""):
        self.data = data

    def readinto(self, buffer):
        size = min(len(buffer), len(self.data), 50)
        buffer[:size], self.data = self.data[:size], self.data[size:]
        return size

    def write(self, data):
        self.data += bytes(data[:50])
        return len(data[:50])
