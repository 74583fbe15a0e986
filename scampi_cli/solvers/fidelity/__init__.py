"""The data term, and all that depends on the kind of operator. Private."""
