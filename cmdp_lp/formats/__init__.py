"""Reading and writing files. Each sub-package is one kind of file, or what several kinds share."""
