"""Scripts for developers: they are not part of the plugin."""
