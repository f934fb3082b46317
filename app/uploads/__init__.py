"""Reading uploaded files, away from the API's own process."""
