"""The reports for senders on a shared link."""
