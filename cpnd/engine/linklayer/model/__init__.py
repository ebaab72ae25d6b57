"""What a sender learns of one direction of a line from receipts, and the pace that follows."""
