"""What a collection is made of: folders, globs, lists, shards and kept scans."""
