"""What the command line offers beyond marking and detecting: audits, trials and reports."""
