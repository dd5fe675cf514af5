"""Reading frames from files, folders, arrays and cameras."""
