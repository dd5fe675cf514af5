"""Folders of images and TIFF stacks, and when each image was taken."""
