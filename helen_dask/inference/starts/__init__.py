"""First endmembers, and what else has to be read off the sample before iterating."""
