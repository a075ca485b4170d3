"""From datagrams to coded rows and back: framing, the outer code, and recoding within a batch."""
