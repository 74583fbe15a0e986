"""Maps a picture to its clean readings: a file for each kind of operator. Private."""
