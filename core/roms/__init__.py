"""ROMs as they are built, stored, found again and improved."""
