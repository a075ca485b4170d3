"""One link: what is in flight, its reports, its rate and MTU, and whose turn it is."""
