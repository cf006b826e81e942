"""Runnable jobs over the public API. Run each from the checkout with `python -m`."""
