"""Files and folders: where they are, what format they have, and how each is read and marked."""
