"""What only moves bytes, in Cython: buffers, ciphers, checksums, the TUN device and sockets.

It decides nothing about a packet. Each module's .pyi describes it.
"""
