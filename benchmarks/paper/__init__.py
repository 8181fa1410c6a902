"""These modules repeat the two experiments of the paper, with no cluster."""
