"""Sends calls to servers, over the client's own connections or through a user's httpx transport.

httpx's default transport takes several times as long over a request as the network and the server
together, and its pool does not survive cancellations, interrupts or many threads. Every transport
here raises httpx's exceptions, so that one rule decides about retries.
"""
