"""What more than one road needs. A road may import these, and no other road."""
