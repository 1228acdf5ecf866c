"""The HTML report and its pictures. To add a picture, start in `gallery.py`."""
