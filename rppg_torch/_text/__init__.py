"""Text tables and their columns of times, for references and for folders of images alike."""
