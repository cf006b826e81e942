"""Paths and URLs, and the bytes and text behind them."""
