"""Work on an index as a whole: creating, checking, measuring, copying, compacting and rebuilding it."""
