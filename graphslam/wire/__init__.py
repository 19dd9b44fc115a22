"""Graphs to messages and back, for the client and the server alike."""

DEFAULT_ADDRESS = "127.0.0.1:7526"
